"""Values of an axis as people type them: `START:STOP:STEP` with STOP included, or a list with commas."""

from decimal import Decimal, InvalidOperation

from controller.formats.io.limits import MAX_ROWS
from controller.model.errors import InputError


def parse_values(name: str, text: str) -> list[float]:
    """Parse a list with commas, of which each item is a value or a range.

    Steps are added in decimal, so 0:0.3:0.1 ends at exactly 0.3.
    """
    values: list[float] = []
    for item in text.split(","):
        parts = [_number(name, text, part) for part in item.split(":")]
        if len(parts) == 1:
            values.append(float(parts[0]))
            continue
        if len(parts) != 3:
            raise InputError(f"{name} {item}: a range is START:STOP:STEP, as in -60:60:5")
        start, stop, step = parts
        if not step or (step < 0 and stop > start):
            raise InputError(f"{name} {item}: a step of {step} never leads from {start} to {stop}")
        step = step.copy_sign(stop - start)
        if abs(step) > abs(stop - start) > 0:
            raise InputError(f"{name} {item}: the step is longer than the range; the order is START:STOP:STEP")
        count = int((stop - start) / step + Decimal("1e-9")) + 1
        if len(values) + count > MAX_ROWS:
            raise InputError(f"{name} {item} has {count:,} values, and the limit is {MAX_ROWS:,}; take wider steps")
        values += [float(start + index * step) for index in range(count)]
    return values


def _number(name: str, text: str, part: str) -> Decimal:
    try:
        number = Decimal(part.replace("−", "-"))
    except InvalidOperation:
        number = Decimal("NaN")
    if not number.is_finite() or abs(number.adjusted()) > 30:
        raise InputError(f"{name} {text[:70]}: {part.strip()[:30]!r} is not a number; write 5.8e9, -60:60:5 or 1,2,5")
    return number
