"""Files in formats that are not read, and the command that converts them."""

import glob
import os
import re
import shlex
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from streamsub.errors import listing
from streamsub.sources.locations import Place

PARQUET_SUFFIX = re.compile(r"\.(parquet|parq|pqt|pq)$", re.IGNORECASE)

_COMPRESSED = r"gz|zst|bz2|xz|lz4|snappy|deflate"
_CSV = "csv|tsv|psv|tab|txt"
_MOST_NAMED = 8  # files that a command spells out, where a pattern could stand for them

# Writers and people leave these beside data, as text or JSON.
_PAPERWORK = re.compile(
    r"readme|licen[cs]e|thumbs\.db$|(notes?|changelog|changes|notice|citation|authors|requirements|datapackage"
    r"|dataset_info|codebook|checksums?|(md5|sha\d+)sums?|(.*[-_. ])?(manifest|schema|meta|metadata|config))"
    r"\.(txt|json)$",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Format:
    name: str
    suffixes: str
    library: str = ""  # "" where no one command converts it
    reader: str = ""
    package: str = ""  # to install first

    def conversion(self, source: str, target: str) -> str:
        write = "write_parquet" if self.library == "duckdb" else "to_parquet"
        return f"{self.library}.{self.reader}({source}).{write}({target})"


# DuckDB streams, so it suits the formats that may be larger than memory.
_FORMATS = (
    Format("CSV", _CSV, "duckdb", "read_csv", "duckdb"),
    Format("JSON", "json|jsonl|ndjson", "duckdb", "read_json", "duckdb"),
    Format("Excel", "xlsx|xlsm", "pandas", "read_excel", "openpyxl"),
    Format("Excel", "xls", "pandas", "read_excel", "xlrd"),
    Format("Arrow IPC", "feather|arrow|ipc", "pandas", "read_feather"),
    Format("ORC", "orc", "pandas", "read_orc"),
    Format("Stata", "dta", "pandas", "read_stata"),
    Format("SAS", "sas7bdat|xpt", "pandas", "read_sas"),
    Format("SPSS", "sav", "pandas", "read_spss", "pyreadstat"),
    Format("Avro", "avro"),
    Format("HDF5 or netCDF", "h5|hdf5?|nc4?"),
    Format("a database", "db|sqlite3?|duckdb"),
    Format("data in another format", "arrows|dat|npy|npz|pkl|pickle|rds|rda|rdata|mat|ods|xlsb|fst"),
)
_ARCHIVE = Format("an archive", f"zip|tar|tgz|7z|rar|{_COMPRESSED}")
# As Spark, Hadoop and Hive name their output in any format.
_PART = Format("a part that is not Parquet", r"part-(\w-)?\d+[-\w]*|\d{6}_\d+")


def _suffix(name: str, suffixes: str) -> re.Match[str] | None:
    return re.search(rf"\.({suffixes})(\.({_COMPRESSED}))?$", name, re.IGNORECASE)


def format_of(name: str) -> Format | None:
    """The format that a name suggests, other than Parquet."""
    for each in (*_FORMATS, _ARCHIVE):
        if match := _suffix(name, each.suffixes):
            unpacks = each.library != "duckdb" or (match[3] or "gz").lower() in ("gz", "zst")
            return each if unpacks else _ARCHIVE
    return _PART if re.fullmatch(_PART.suffixes, name) else None


def is_csv(name: str) -> bool:
    return re.search(rf"\.({_CSV})(\.(gz|zst|bz2|xz|lz4|zip))?$", name, re.IGNORECASE) is not None


def is_named_like_data(name: str) -> bool:
    """Whether the name suggests rows, and not the paperwork beside them."""
    paperwork = name.startswith(("_", ".")) or _PAPERWORK.match(name)
    return not paperwork and bool(format_of(name) or PARQUET_SUFFIX.search(name))


def converted_names(path: str) -> tuple[str, str]:
    """What a Parquet copy of a file is called: with the suffix replaced, or with one added."""
    match = _suffix(path, r"\w+?")
    return f"{path[: match.start()] if match else path}.parquet", f"{path}.parquet"


def conversion_advice(places: Sequence[Place]) -> str:
    """What these files are, and one command that converts all that a command can."""
    by_format = defaultdict(list)
    for place in places:
        by_format[format_of(place.name) or _PART].append(place)
    found = "; ".join(
        f"{some[0].shown} is {kind.name}"
        + (
            f", as {'is 1 more file' if len(some) == 2 else f'are {len(some) - 1:,} more files'}"
            if some[1:]
            else ""
        )
        for kind, some in by_format.items()
    )
    text = f"{found}, and the data must be all Parquet, all CSV, or one Zarr store."
    convertible = {kind: some for kind, some in by_format.items() if kind.library}
    if others := [p.shown for kind, some in by_format.items() if not kind.library for p in some]:
        text += f" {'Unpack or convert' if _ARCHIVE in by_format else 'Convert'} {listing(others, 3)} first."
    if not convertible:
        return text
    if len(places) > 1 and any(place.url for place in places):
        return f"{text} Convert them all, or download them and name the copies to get a command that does."
    if len(places) == 1:
        (kind,), (place,) = convertible, places
        replaced, added = converted_names(place.name if place.url else _local(place))
        target = added if os.path.exists(replaced) else replaced
        script = f"import {kind.library}; {kind.conversion(repr(_local(place)), repr(target))}"
    else:
        # A suffix is added, since a.csv and a.json would otherwise have one target.
        steps = [
            f"[{kind.conversion('f', 'f + ' + repr('.parquet'))} for f in {_all_of(some)}]"
            for kind, some in convertible.items()
        ]
        script = "; ".join(
            [f"import {', '.join(sorted({'glob', *(k.library for k in convertible)}))}", *steps]
        )
    quoted = shlex.quote(script) if re.search(r'["$`!\\]', script) else f'"{script}"'
    packages = " ".join(sorted({kind.package for kind in convertible} - {""}))
    needs = f" (after pip install {packages})" if packages else ""
    which = "the rest" if others else "it" if len(places) == 1 else "them all"
    return f"{text} Convert {which}{needs} with:\npython -c {quoted}"


def _local(place: Place) -> str:
    """The name as it was given, unless only we would understand that, as with `~` or `file://`."""
    return place.shown if place.url or os.path.exists(place.shown) else place.path


def _all_of(places: Sequence[Place]) -> str:
    """A Python expression for exactly these files."""
    paths = [_local(place) for place in places]
    if len(paths) > _MOST_NAMED:
        top = os.path.commonpath(paths) if len(set(map(os.path.isabs, paths))) == 1 else ""
        pattern = os.path.join(glob.escape(top), "**", "*" + glob.escape(os.path.splitext(paths[0])[1]))
        if set(glob.glob(pattern, recursive=True)) == set(paths):
            return f"glob.glob({pattern!r}, recursive=True)"
    return repr(paths)
