"""The kinds of noise, which both the engine and the choice of the default go by."""

import enum


class Noise(enum.Enum):
    """How a noisy objective's keys are dealt."""

    INDEPENDENT = "independent"
    COMMON = "common"  # to a generation
