"""Markdown tables."""


def table(title, headings, rows):
    print(f"\n### {title}\n\n| {' | '.join(headings)} |\n|{'---|' * len(headings)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def figure(value):
    """Two or three significant digits, without an exponent where it reads well."""
    return (
        f"{float(f'{value:.3g}'):,.0f}"
        if 100 <= abs(value) < 1e9
        else f"{value:.2g}"
        if abs(value) < 10
        else f"{value:.3g}"
    )
