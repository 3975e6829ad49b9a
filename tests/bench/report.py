"""The benchmark's lines: a figure, and where it has one, its ratio against a target."""

import operator

_TESTS = {">=": operator.ge, "<=": operator.le}


def _number(value):
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def heading(text):
    print(f"\n{text}\n{'-' * len(text)}", flush=True)


def figure(name, value, unit="", target=None):
    """`target` is a comparison and a bound, such as (">=", 2)."""
    verdict = ""
    if target:
        comparison, bound = target
        met = _TESTS[comparison](value, bound)
        verdict = f"target {comparison} {_number(bound)}: {'met' if met else 'MISSED'}"
    print(f"{name:<62}{_number(value):>10} {unit:<10}{verdict}".rstrip(), flush=True)


def against_size(name, sizes, values, unit):
    """One cost at each size of history, which should stay flat."""
    figure(f"{name}, at {sizes[0]:,}", values[0], unit)
    for size, value in zip(sizes[1:], values[1:], strict=True):
        ratio(f"at {size:,}", value, values[0], ("<=", 1.3))


def ratio(name, value, base, target=None):
    if value is not None and base:
        figure(f"    {name}", value / base, "x", target)
