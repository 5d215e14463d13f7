"""The terms of a formula in which an answer column stands for the hidden truth."""

import re
from typing import NamedTuple

from skrr._checks import listing
from skrr.formula._terms import parse
from skrr.formula._text import Names


class TruthTerms(NamedTuple):
    """A right side, taken apart. Texts have aliases."""

    #: The terms without the truth, and what the truth is multiplied by.
    plain: str
    interactions: str
    #: How many of the plain terms come before the truth.
    place: int


def take_truth(text: str, answer: str, names: Names) -> TruthTerms:
    """Split a right side by whether each term has the answer column as a factor."""
    alias = re.escape(names.aliases.get(answer, " "))
    plain: list[str] = []
    partners, place = [], None
    for term in parse(text, names):
        factors = [factor.expr for factor in term.factors]
        others = [f for f in factors if not re.fullmatch(rf"{alias}|(C|factor)\({alias}\)", f)]
        if inside := [f for f in others if re.search(rf"(?<![\w.]){alias}(?!\w)", f)]:
            raise ValueError(
                f"{answer!r} stands for the hidden truth, so it cannot be transformed, as in "
                f"{listing(map(names.restore, inside))}. Write it alone, or with : or *."
            )
        spelt = ":".join(f if re.fullmatch(r"\w+|[\w.]+\(.*\)", f) else f"{{{f}}}" for f in others)
        if others == factors:
            plain.append(spelt)
        elif others:
            partners.append(spelt)
        else:
            place = len([own for own in plain if own != "1"])
    if place is None:
        raise ValueError(
            f"The formula needs the term {answer!r} by itself, where it stands for the hidden "
            f'truth. Write "... + {answer}", or use * in place of :.'
        )
    return TruthTerms(
        " + ".join(plain if "1" in plain else ["0", *plain]), " + ".join(["1", *partners]), place
    )
