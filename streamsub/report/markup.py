"""One HTML page with no scripts, and nothing to fetch."""

import html
from collections.abc import Iterable, Mapping, Sequence

from streamsub.report.style import STYLE
from streamsub.report.tables import Table
from streamsub.text import printable

_POLICY = "default-src 'none'; style-src 'unsafe-inline'"
_LONG_TABLE = 30


def document(title: str, formula: str, sections: Mapping[str, Sequence[str]]) -> str:
    """Sections without any content are left out."""
    body = "\n".join(
        f"<section>{tag('h2', name)}\n{''.join(parts)}</section>"
        for name, parts in sections.items()
        if any(parts)
    )
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"{tag('title', f'{title}: {formula[:80]}')}\n<style>{STYLE}</style></head>\n"
        f"<body><main><header>{tag('p', 'streamsub', 'brand')}{tag('h1', title)}"
        f"{tag('p', formula, 'formula')}</header>\n{body}\n</main></body></html>\n"
    )


def tag(name: str, text: str, style: str = "") -> str:
    """The one way that text gets into the page."""
    opening = f'{name} class="{style}"' if style else name
    return f"<{opening}>{html.escape(printable(text))}</{name}>"


def bullets(items: Sequence[str], style: str) -> str:
    return f'<ul class="{style}">{"".join(tag("li", item) for item in items)}</ul>' if items else ""


def facts(pairs: Iterable[tuple[str, str]]) -> str:
    return f"<dl>{''.join(tag('dt', name) + tag('dd', value) for name, value in pairs)}</dl>"


def table(shown: Table) -> str:
    header = "".join(tag("th", cell) for cell in shown.header)
    rows = "\n".join(f"<tr>{''.join(tag('td', cell) for cell in row)}</tr>" for row in shown.rows)
    style = "table long" if len(shown.rows) > _LONG_TABLE else "table"
    return f'<div class="{style}"><table><thead><tr>{header}</tr></thead><tbody>{rows}</tbody></table></div>'


def details(content: str, folded: bool) -> str:
    return f"<details><summary>The numbers</summary>{content}</details>" if folded else content


def figure(name: str, svg: str, caption: str = "", more: str = "") -> str:
    label = html.escape(printable(name))
    return f'<figure aria-label="{label}">{svg}{tag("figcaption", caption) if caption else ""}{more}</figure>'


def grid(figures: Iterable[str]) -> str:
    """Side by side where there is room."""
    return f'<div class="panels">{content}</div>' if (content := "".join(figures)) else ""
