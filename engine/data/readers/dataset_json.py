"""Read CDISC Dataset-JSON 1.1, as one JSON object or as NDJSON."""

import json

from readout.engine.data.table import Table, typed_table
from readout.engine.errors import InputError
from readout.engine.text_files import decode


def read_dataset_json(content: bytes, name: str) -> Table:
    """Values are taken as they stand, since published files call fractional columns integer."""
    text = decode(content, name)[0].strip()
    try:
        metadata, end = json.JSONDecoder().raw_decode(text)
        lines = [json.loads(line) for line in text[end:].split("\n") if line.strip()]
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{name} is not complete JSON ({error}); it may be cut off. Get a new copy."
        ) from None
    columns, rows = metadata.get("columns"), metadata.get("rows") or lines
    described = isinstance(columns, list) and all(
        isinstance(c, dict) and "name" in c for c in columns
    )
    if not described or not isinstance(rows, list):
        raise InputError(
            f'{name} lacks the "columns" and "rows" of Dataset-JSON 1.1. Export it in that version.'
        )
    if metadata.get("records") not in (len(rows), str(len(rows))):
        raise InputError(
            f"{name} declares {metadata.get('records')} records but holds {len(rows)}; it may be "
            "cut off. Get a new copy."
        )
    for number, row in enumerate(rows, start=1):
        if not isinstance(row, list) or len(row) != len(columns):
            raise InputError(
                f"{name}: row {number} is not a list of {len(columns)} values. Get a new copy."
            )
    return typed_table(
        name, (c["name"] for c in columns), len(rows), lambda i: (row[i] for row in rows)
    )
