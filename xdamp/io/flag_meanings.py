"""Which codes of a quality flag mean that a value is bad."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd


def _words(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![a-z])({pattern})(?![a-z])")


_BAD_WORDS = (
    "bad|fail(s|ed|ure)?|invalid|reject(ed)?|erroneous|errors?|wrong|incorrect|faulty?|missing|no_data|"
    "suspect(ed)?|suspicious|questionable|doubtful|dubious|poor|worst|low_quality|unusable|unreliable|"
    "corrupt(ed)?|discard(ed)?|blacklisted|spikes?|outliers?|out_?(of|side)_[a-z_]*range|do_not_use"
)
_GOOD_WORDS = "good|best|excellent|ok|okay|valid|pass(ed)?|accept(ed|able)|usable|correct|reliable"
_BAD = _words(rf"{_BAD_WORDS}|(not|non)_({_GOOD_WORDS})")
_DENIED = _words(rf"(not?|non|without)_([a-z]+_)?({_BAD_WORDS})|({_BAD_WORDS})_free|replac(ed|ing)_missing")
_GOOD = _words(_GOOD_WORDS)
#: Neither praise nor blame: not checked, mended, or of middling quality.
_NEUTRAL = _words(
    "no|not|none|un[a-z]+ed|unknown|nominal|raw|original|provisional|preliminary|real_?time|delayed|"
    "changed|modified|adjusted|corrected|calibrated|edited|estimated|(inter|extra)polated|filled|derived|"
    "averaged?|manual|verified|validated|checked|trace|detection|quantification|high|medium|moderate|fair|"
    "marginal|degraded|neutral|day|night|reserved|spare"
)
#: Argo's reference table 2. OceanSITES, Copernicus, IODE and QARTOD agree on these codes.
OCEAN_SCALE = {"flag_values": "1 2 3 4 9", "flag_meanings": "good probably_good probably_bad bad missing"}
_OCEAN_CONVENTION = re.compile(r"(argo|oceansites|copernicus.*|ego) reference table 2(?!\w)", re.IGNORECASE)
_LISTED = re.compile(r"(?<![\w.])(-?\d+)\s*[:=]\s*([A-Za-z][A-Za-z _-]*)")


def as_codes(values: Any) -> np.ndarray:
    """Flags as text, such as "4", whether stored as numbers, characters or bytes. Empty where missing."""
    index, distinct = _distinct(values)
    return np.array(distinct, object)[index].reshape(np.shape(values))


def _distinct(values: Any) -> tuple[np.ndarray, list[str]]:
    """Each element's index into the codes, of which the last is the empty one."""
    values = values if isinstance(values, pd.Series) else np.ravel(values)
    try:
        index, distinct = pd.factorize(values)
    except TypeError:  # lists, as JSON can hold
        index, distinct = pd.factorize(np.array([str(item) for item in values]))
    return index, [*map(_code, distinct), ""]


def _code(flag: Any) -> str:
    text = (flag.decode("latin-1") if isinstance(flag, bytes) else str(flag)).strip()
    return re.sub(r"(?<=\d)\.0*$", "", text)


def is_bad_word(meaning: str) -> bool:
    return bool(_BAD.search(_DENIED.sub("", _plain(meaning))))


def is_good_word(meaning: str) -> bool:
    return not is_bad_word(meaning) and bool(_GOOD.search(_plain(meaning)) or _DENIED.search(_plain(meaning)))


def _plain(meaning: str) -> str:
    return re.sub(r"[\s-]+", "_", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", meaning.strip())).lower()


def stated_scale(attrs: Mapping[Any, Any]) -> dict[str, Any] | None:
    """A flag's codes and meanings as CF's attributes, however its producer stated them."""
    lower = {str(key).lower(): item for key, item in attrs.items()}
    if "flag_meanings" in lower and {"flag_values", "flag_masks"} & lower.keys():
        return lower
    # ARM assesses each bit in an attribute of its own.
    bits = {
        int(m[1]): item for key, item in lower.items() if (m := re.fullmatch(r"bit_(\d\d?)_assessment", key))
    }
    if bits:
        return {"flag_masks": [2 ** (bit - 1) for bit in bits], "flag_meanings": list(bits.values())}
    notes = " ; ".join(item for item in lower.values() if isinstance(item, str))
    if _OCEAN_CONVENTION.search(notes):
        return dict(OCEAN_SCALE)
    if len(listed := _LISTED.findall(notes)) > 1:
        return {"flag_values": [code for code, _ in listed], "flag_meanings": [word for _, word in listed]}
    return None


def flagged(flags: pd.Series, scale: Mapping[str, Any]) -> np.ndarray:
    """Where the flags mean bad, under a scale in the form of CF's section 3.5."""
    meanings = _items(scale.get("flag_assessments", scale["flag_meanings"]))
    masks, codes = (_items(scale.get(key, ())) for key in ("flag_masks", "flag_values"))
    bad = [is_bad_word(meaning) for meaning in meanings]
    if not masks and any(map(is_good_word, meanings)):
        # Beside "accepted", words such as "inversion" or "range_out" name the test that failed.
        bad = [
            b or not (is_good_word(m) or _NEUTRAL.search(_plain(m)))
            for b, m in zip(bad, meanings, strict=True)
        ]
    index, distinct = _distinct(flags)
    if not masks:
        failing = {code for code, is_bad in zip(codes, bad, strict=False) if is_bad}
        if all(code.isdigit() and 48 <= int(code) < 91 for code in codes):  # characters, listed as numbers
            failing |= {chr(int(code)) for code in failing}
        return np.isin(distinct, list(failing))[index]
    numbers = np.array([_integer(code) for code in distinct], object)
    found = np.zeros(len(distinct), bool)
    for i in np.flatnonzero(bad[: len(masks)]):
        bits = numbers & _integer(masks[i])
        found |= bits == _integer(codes[i]) if i < len(codes) else bits != 0
    found[-1] = False
    return found[index]


def worded(flags: pd.Series) -> np.ndarray | None:
    """Where flags that are words, such as "good" and "suspect", mean bad. None if they are not such words."""
    index, distinct = _distinct(flags)
    if not any(is_good_word(word) or is_bad_word(word) for word in distinct):
        return None
    return np.array([is_bad_word(word) for word in distinct])[index]


def _items(attribute: Any) -> list[str]:
    if not isinstance(attribute, str):
        return [_code(item) for item in np.atleast_1d(np.asarray(attribute))]
    items = re.split(r"\s*[,;]\s*" if re.search(r"[,;]", attribute) else r"\s+", attribute.strip(" []"))
    return [re.sub(r"(?<=\d)U?[bsL]$", "", item) for item in items if item]  # CDL's suffixes, as in 1b


def _integer(code: str) -> int:
    return int(code) if re.fullmatch(r"-?\d+", code) else 0
