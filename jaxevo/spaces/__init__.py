"""Search spaces. Users describe one; algorithms see only its flat genes."""

from jaxevo.spaces.base import Space
from jaxevo.spaces.bits import BitCoded, Bits
from jaxevo.spaces.box import Box
from jaxevo.spaces.choice import Choice
from jaxevo.spaces.mixed import Mixed
from jaxevo.spaces.mixed_genes import MixedGenes
from jaxevo.spaces.permutation import Permutation
from jaxevo.spaces.reals import Reals

__all__ = [
    "BitCoded",
    "Bits",
    "Box",
    "Choice",
    "Mixed",
    "MixedGenes",
    "Permutation",
    "Reals",
    "Space",
]
