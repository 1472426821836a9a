"""Text and tables as HTML. Users' text enters the page only through here and the payload."""

import html
from collections.abc import Iterable, Sequence

MOST_ROWS = 50
_LONGEST_ID, _LONGEST_TEXT = 80, 900


def shortened(words: str, most: int = _LONGEST_ID) -> str:
    """Both ends of a text that is too long, since ids and paths often differ only at the end."""
    return words if len(words) <= most else f"{words[: most // 2]}…{words[1 - most // 2 :]}"


def figure(value: float, digits: int = 3) -> str:
    """So many significant digits, with thousands separated."""
    return f"{float(f'{value:.{digits}g}'):,g}"


def text(value: object) -> str:
    return html.escape(shortened(str(value), _LONGEST_TEXT))


def table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A narrow screen shows the headers beside each row's cells, from the table's CSS variables."""
    head = "".join(f"<th>{header}</th>" for header in headers)
    style = ";".join(f"--header-{at}:'{header}'" for at, header in enumerate(headers, 1))
    rows = list(rows)
    more = f'<p class="note">And {len(rows) - MOST_ROWS:,} more.</p>' * (len(rows) > MOST_ROWS)
    body = "".join(
        "<tr>" + "".join(f"<td>{text(cell)}</td>" for cell in row) + "</tr>"
        for row in rows[:MOST_ROWS]
    )
    return (
        f'<table style="{style}"><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>{more}'
    )
