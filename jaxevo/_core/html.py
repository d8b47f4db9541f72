"""Tables for a notebook. Text in them stays text."""

import html
from collections.abc import Iterable, Sequence


def _cell(tag: str, text: str) -> str:
    # A notebook would typeset what stands between two dollar signs in one element.
    escaped = html.escape(text).replace("$", "<span>$</span>")
    return f'<{tag} style="text-align: left">{escaped}</{tag}>'


def html_table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    top = "".join(_cell("th", text) for text in head)
    body = "".join(f"<tr>{''.join(_cell('td', text) for text in row)}</tr>" for row in rows)
    return (
        f'<table class="tex2jax_ignore"><thead><tr>{top}</tr></thead><tbody>{body}</tbody></table>'
    )
