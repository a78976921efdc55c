"""Tables, figures and results as the bytes of their files."""

import io
from typing import Any

_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def csv_bytes(table: Any, index: bool) -> bytes:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""

    def inert(name: Any) -> Any:
        return (
            f"'{name}" if isinstance(name, str) and name.lstrip(" ").startswith(_FORMULA) else name
        )

    table = table.rename(index=inert, columns=inert)
    texts = {name: table[name].map(inert) for name in table.select_dtypes(["object", "string"])}
    return str(table.assign(**texts).to_csv(index=index)).encode()


def png_bytes(figure: Any) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def painted(record: Any, name: str) -> bytes:
    from jmmc._results import figures

    return figures.png(record, name)


def stored(record: Any) -> bytes:
    from jmmc._results import storage

    return bytes(storage.to_bytes(record))
