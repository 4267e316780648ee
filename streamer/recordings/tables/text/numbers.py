"""Columns of text to numbers, in bulk. What cannot be read becomes null."""

import polars as pl

from streamer.recordings.tables.text.dialect import CLOCK_TIME, GROUPING_SPACES, ISO_DATE, Marks


def to_numbers(cells: pl.Series, marks: Marks) -> pl.Series:
    """`cells` have no space around them."""
    plain = cells
    if marks.decimal == ",":
        # A point here is a thousands mark, or a mistake. It is never taken for a decimal one.
        plain = plain.str.replace(".", "!", literal=True)
    if "," in marks.decimal:
        plain = plain.str.replace(",", ".", literal=True)
    numbers = plain.cast(pl.Float64, strict=False)
    if numbers.null_count() == cells.null_count():
        return numbers
    odd = (numbers.is_null() & cells.is_not_null()).arg_true()
    return numbers.scatter(odd, _typeset(cells.gather(odd), marks))


def _typeset(cells: pl.Series, marks: Marks) -> pl.Series:
    """Numbers with a true minus sign, or with their thousands grouped."""
    other = {".": ",", ",": "."}.get(marks.decimal, "")
    decimal = f"[{marks.decimal}]"
    # Unless the user has said so, 1,234 could still have decimals; 1,234.5 and 1,234,567 cannot.
    forms = [
        rf"\d*(?:{decimal}\d*)?(?:[eE][-+]?\d+)?",
        rf"\d{{1,3}}(?:[{GROUPING_SPACES}{marks.thousands}]\d{{3}})+",
        rf"\d{{1,3}}(?:[{GROUPING_SPACES}{other}]\d{{3}})+(?:{decimal}\d*|[{GROUPING_SPACES}{other}]\d{{3}})",
    ]
    text = pl.col("cell").str.replace_all("−", "-", literal=True)
    number = text.str.replace_all(f"[{GROUPING_SPACES}{other}]", "").str.replace(",", ".", literal=True)
    readable = text.str.contains(f"^[-+]?(?:{'|'.join(forms)})$")
    return cells.to_frame("cell").select(pl.when(readable).then(number.cast(pl.Float64, strict=False))).to_series()


def to_seconds(cells: pl.Series) -> pl.Series:
    """Clock times as Unix seconds if the date begins with its year, and otherwise as seconds since midnight.

    01/02/2026 could be either of two days, so such a date is left out. A time without a zone is taken as UTC.
    """
    parts = cells.str.extract_groups(CLOCK_TIME).struct.unnest()
    hours = pl.col("hours").cast(pl.Float64, strict=False).fill_null(0)
    half = pl.col("half").str.to_lowercase()
    hours = pl.when(half.is_null()).then(hours).otherwise(hours % 12 + (half == "pm").cast(pl.Float64) * 12)
    date = pl.col("date").str.replace_all("[/.]", "-").str.to_date("%Y-%m-%d", strict=False).cast(pl.Int32)
    days = pl.when(pl.col("date").str.contains(ISO_DATE)).then(date).otherwise(0).cast(pl.Float64)
    zone = pl.col("zone").str.replace(":", "").str.pad_end(5, "0").cast(pl.Int32, strict=False).fill_null(0)
    zone_s = zone.sign() * (zone.abs() // 100 * 3600 + zone.abs() % 100 * 60)
    minutes = pl.col("minutes").cast(pl.Float64, strict=False)
    seconds = pl.col("seconds").str.replace("[,:]", ".").cast(pl.Float64, strict=False)
    return parts.select(days * 86400 + hours * 3600 + minutes * 60 - zone_s + seconds).to_series()
