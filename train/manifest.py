"""Check a folder of recordings against sources.csv, which lists what the bundled models learn from.

python train/manifest.py --data DIR
"""

import argparse
import csv
import hashlib
from collections.abc import Iterator
from pathlib import Path

from torchtimbre.io.delimited import write_csv

MANIFEST = Path(__file__).with_name("sources.csv")
DEBIAN = "debian"


def index_rows(index: Path) -> list[dict[str, str]]:
    """Those whose files are there."""
    if not index.is_file():
        return []
    with index.open(encoding="utf-8-sig") as stream:
        return [row for row in csv.DictReader(stream) if (index.parent / row["path"]).is_file()]


def files_of(source: dict[str, str], data: Path, share: Path) -> list[Path]:
    """A source is a collection of a folder's index, or else the files that fit a pattern."""
    folder = share if source["folder"] == DEBIAN else data / source["folder"]
    if source["pattern"]:
        return sorted(path for path in folder.glob(source["pattern"]) if path.is_file())
    rows = (row for row in index_rows(folder / "index.csv") if row.get("licence", "open") == "open")
    return sorted(folder / row["path"] for row in rows if row["collection"] == source["name"])


def checksum(files: list[Path]) -> str:
    """SHA-256 of the files' own SHA-256s, in the order of their paths."""
    return hashlib.sha256(b"".join(hashlib.sha256(path.read_bytes()).digest() for path in files)).hexdigest()


def read_manifest() -> list[dict[str, str]]:
    with MANIFEST.open(encoding="utf-8-sig") as stream:
        return list(csv.DictReader(stream))


def faults(data: Path, share: Path) -> Iterator[str]:
    """A line for each source that is missing, or is not what the bundled models heard."""
    for source in read_manifest():
        files = files_of(source, data, share)
        title = f"{source['folder']}/{source['name']}"
        if not files:
            yield f"missing {title} ({source['terms']}), so it is left out; get it from {source['address']}"
        elif checksum(files) != source["sha256"]:
            yield f"{title} differs, with {len(files)} files for {source['files']}; it is used as it is"


def add_folders(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--data", type=Path, required=True, help="the folder that docs/training.md describes")
    parser.add_argument("--share", type=Path, default=Path("/usr/share"), help="where Debian's packages put their data")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add_folders(parser)
    parser.add_argument("--update", action="store_true", help="store this folder's counts and checksums")
    args = parser.parse_args()
    if args.update:
        sources = read_manifest()
        for source in sources:
            files = files_of(source, args.data, args.share)
            source.update(files=str(len(files)), sha256=checksum(files))
        write_csv(MANIFEST, [list(sources[0]), *(list(source.values()) for source in sources)])
    print(*(list(faults(args.data, args.share)) or ["every source is there"]), sep="\n")


if __name__ == "__main__":
    main()
