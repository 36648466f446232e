"""Class names as people type them."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from rsseg_tf.errors import listing
from rsseg_tf.support.findings.finding import Finding


def folded(name: str) -> str:
    """Return what is left of a name without its case and the kind of its gaps."""
    return re.sub(
        r"(?<=\w)[\s_-]+(?=\w)", " ", unicodedata.normalize("NFC", name).casefold().strip()
    )


def one_spelling(names: Iterable[str], known: Sequence[str] = ()) -> dict[str, str]:
    """Give each name the `known` one that it differs from only so, or its commonest spelling."""
    counts = Counter(names)
    chosen: dict[str, str] = {}
    for name in (*known, *sorted(counts, key=lambda name: (-counts[name], name.swapcase()))):
        chosen.setdefault(folded(name), name)
    return {name: name if name in known else chosen[folded(name)] for name in counts}


def is_typo_of(typed: str, meant: str) -> bool:
    """Whether one letter is missing, added or wrong, or two are swapped.

    Short words such as sand and land, and names that differ in a number or a single letter at
    their end, such as crop A and crop B, are different on purpose.
    """
    a, b = folded(typed), folded(meant)
    start = next((i for i, pair in enumerate(zip(a, b, strict=False)) if len(set(pair)) > 1), None)
    start = min(len(a), len(b)) if start is None else start
    own, other = a[start:], b[start:]
    if a == b or len(b) < 4 or own[:1].isdigit() or other[:1].isdigit():
        return False
    if a[:start].endswith(" ") and max(len(own), len(other)) == 1:
        return False
    swapped = own[1::-1] + own[2:] == other
    return swapped or own[1:] == other or own == other[1:] or (len(b) > 4 and own[1:] == other[1:])


def likely_typos(counts: Mapping[str, int], known: Sequence[str] = ()) -> dict[str, str]:
    """Return the names that look mistyped, each with the `known` or far commoner one it is near."""
    found = {}
    for name in (name for name in counts if name not in known):
        commoner = [other for other in counts if counts[other] >= 2 * counts[name]]
        if near := [other for other in (*known, *commoner) if is_typo_of(name, other)]:
            found[name] = near[0]
    return found


def respellings(spelt: Mapping[str, str], file: object) -> list[Finding]:
    """Say which names in `file` are read as another that differs only in case."""
    pairs = [f"'{name}' as '{own}'" for name, own in sorted(spelt.items()) if name != own]
    message = f"its classes are read regardless of case: {listing(pairs)}"
    return [Finding("class-spelling", message, file=file)] if pairs else []
