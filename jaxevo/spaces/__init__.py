"""Search spaces. Users describe one; algorithms see only its flat genes."""

from jaxevo.spaces.base import Space
from jaxevo.spaces.bits import BitCoded, Bits
from jaxevo.spaces.box import Box
from jaxevo.spaces.reals import Reals

__all__ = ["BitCoded", "Bits", "Box", "Reals", "Space"]
