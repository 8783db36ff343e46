"""Count the launches, memory traffic and arithmetic of a compiled program, from its HLO text."""

import dataclasses
import math
import operator
import re
from collections.abc import Iterator
from typing import NamedTuple

# These only name buffers or pass control. Everything else is counted as a launch, copies too.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_READS_PART = {"slice", "dynamic-slice", "gather"}
# The operand that holds the new values. The rest of the first operand stays where it is.
_WRITES_PART = {"dynamic-update-slice": 1, "scatter": 2}
# Floating-point instructions for each value. Those above 1 are rough, and are meant for float64.
_INSTRUCTIONS = {
    **dict.fromkeys(("add", "subtract", "multiply", "maximum", "minimum", "round-nearest-even"), 1),
    **dict.fromkeys(("divide", "sqrt", "rsqrt"), 8),
    **dict.fromkeys(("exponential", "log", "power"), 30),
}
_INSTRUCTION = re.compile(r"\s+(ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(?:, (.*))?$")


class Instruction(NamedTuple):
    name: str
    size: int  # of the result, in bytes
    types: str
    operation: str
    operands: list[str]
    attributes: str
    is_root: bool

    def calls(self, role: str) -> list[str]:
        found = re.search(rf"\b{role}=(\{{.*?\}}|%[\w.-]+)", self.attributes)
        return re.findall(r"%([\w.-]+)", found[1]) if found else []

    @property
    def branches(self) -> list[str]:
        roles = "branch_computations", "true_computation", "false_computation"
        return [name for role in roles for name in self.calls(role)]

    @property
    def trips(self) -> int | None:
        """Of a loop, if XLA knows them."""
        found = re.search(r'"known_trip_count":\{"n":"(\d+)"', self.attributes)
        return int(found[1]) if found else None


@dataclasses.dataclass(frozen=True, order=True)
class Cost:
    launches: float = 0
    traffic: float = 0  # bytes read and written
    double: float = 0  # floating-point instructions
    single: float = 0

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(*map(operator.add, dataclasses.astuple(self), dataclasses.astuple(other)))

    def __mul__(self, factor: float) -> "Cost":
        return Cost(*(factor * each for each in dataclasses.astuple(self)))


def _size(types: str) -> int:
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, filter(None, axes.split(","))))
        for bits, axes in re.findall(r"\b(?:[fsuc](\d+)|pred)\[([\d,]*)\]", types)
    )


class Program:
    """A compiled module. A branch counts as its dearest case, and an open-ended loop once."""

    def __init__(self, text: str) -> None:
        self.computations: dict[str, dict[str, Instruction]] = {}
        for line in text.splitlines():
            if head := re.match(r"(ENTRY )?%(\S+) \(.*\{$", line):
                body = self.computations[head[2]] = {}
                self.entry = head[2]  # which comes last
            elif found := _INSTRUCTION.match(line):
                root, name, types, operation, operands, attributes = found.groups()
                names = re.findall(r"%([\w.-]+)", operands)
                if operation == "parameter":
                    attributes = operands
                body[name] = Instruction(
                    name, _size(types), types, operation, names, attributes or "", bool(root)
                )

    def loops(self, computation: str) -> Iterator[tuple[Instruction, ...]]:
        """Every loop within a computation, after the loops that enclose it."""
        for step in self.computations[computation].values():
            around = (step,) if step.operation == "while" else ()
            if around:
                yield around
            for inner in step.calls("body") + step.branches:
                yield from (around + loops for loops in self.loops(inner))

    def kernels(self, loop: Instruction) -> list[Instruction]:
        """The fused kernels of a loop's body, the longest first."""
        (body,) = loop.calls("body")
        fusions = [step for step in self.computations[body].values() if step.operation == "fusion"]
        return sorted(fusions, key=lambda step: -len(self.computations[step.calls("calls")[0]]))

    def iteration(self, loop: Instruction) -> Cost:
        # The host counts the trips of a loop whose number is known, and launches no test.
        parts = loop.calls("body") + ([] if loop.trips else loop.calls("condition"))
        return sum(map(self.cost, parts), Cost())

    def cost(self, computation: str) -> Cost:
        steps = self.computations[computation]
        return sum((self._cost_of(step, steps) for step in steps.values()), Cost())

    def _cost_of(self, step: Instruction, steps: dict[str, Instruction]) -> Cost:
        if step.operation in _FREE or step.operation.endswith("-done"):
            return Cost()
        if step.operation == "while":
            return self.iteration(step) * (step.trips or 1)
        if step.operation == "conditional":
            return Cost(launches=1) + max(map(self.cost, step.branches))
        if step.operation == "call":
            return self.cost(*step.calls("to_apply"))
        if step.operation in ("fusion", "fusion-start"):
            fused = self.computations[step.calls("calls")[0]]
            return Cost(1, _traffic(fused), *(_arithmetic(fused, bits) for bits in (64, 32)))
        if step.operation == "custom-call":  # whose result includes a workspace, left unused
            return Cost(1, 2 * sum(steps[name].size for name in step.operands))
        return Cost(1, step.size + sum(steps[name].size for name in step.operands))


def _arithmetic(fused: dict[str, Instruction], bits: int) -> float:
    """A kernel's instructions in one precision. A product that feeds a sum is one with that sum."""
    operands = (step.operands for step in fused.values() if step.operation in ("add", "subtract"))
    products = ([x for x in each if fused[x].operation == "multiply"] for each in operands)
    joined = {each[0] for each in products if each}
    total = 0.0
    for step in fused.values():
        if f"f{bits}[" not in step.types or step.name in joined:
            continue
        if step.operation == "reduce":
            total += sum(fused[name].size for name in step.operands)
        else:
            total += _INSTRUCTIONS.get(step.operation, 0) * step.size
    return total / (bits // 8)


def _traffic(fused: dict[str, Instruction]) -> int:
    """What one kernel reads and writes, if it reads each value once."""

    def read(value: Instruction) -> int:
        sizes = 0
        for user in (step for step in fused.values() if value.name in step.operands):
            if user.operation == "bitcast":
                sizes += read(user)
            elif user.operands[0] != value.name:
                sizes += value.size
            elif user.operation not in _WRITES_PART:
                sizes += user.size if user.operation in _READS_PART else value.size
        return min(sizes, value.size)

    def written(value: Instruction) -> int:
        if value.operation in ("tuple", "bitcast"):
            return sum(written(fused[name]) for name in value.operands)
        if value.operation in _WRITES_PART:
            return fused[value.operands[_WRITES_PART[value.operation]]].size
        return value.size

    steps = fused.values()
    inputs = sum(read(step) for step in steps if step.operation == "parameter")
    return inputs + sum(written(step) for step in steps if step.is_root)
