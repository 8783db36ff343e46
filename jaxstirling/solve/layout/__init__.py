"""How a loop is laid out for a CPU and for a card. That changes no result beyond rounding."""

from ...runtime.devices import Processor
from .base import Layout
from .card import Card, Rehearsal
from .cpu import Cpu


def for_platform(platform: str) -> Layout:
    """The layout of a part of a user's own program."""
    return Cpu() if platform == "cpu" else Card()


def for_processor(processor: Processor) -> Layout:
    """The layout of a program that is called from the host."""
    if not processor.is_card:
        return Cpu(own_program=True)
    return Rehearsal() if processor.is_rehearsal else Card()
