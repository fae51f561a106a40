"""What a notebook shows of a fitted estimator. It uses stored results, and never runs the model."""

from html import escape

# A model may have thousands of cells.
MOST_ROWS = 30


def as_html(title: str, rows: list[list[str]], doubt: str | None) -> str:
    """The first row is the header. All text is escaped, since names and labels are the user's."""
    lines = [
        "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"
        for tag, row in zip(["th"] + ["td"] * len(rows), rows)
    ]
    html = f"<p><b>{escape(title)}</b></p><table>{''.join(lines)}</table>"
    if doubt:
        style = "white-space: pre-wrap; border-left: 4px solid #d55e00; padding-left: 0.6em"
        html += f'<p style="{style}"><b>Warning:</b> {escape(doubt)}</p>'
    return f"<div>{html}</div>"
