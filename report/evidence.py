"""A decision's evidence, in sentences."""

from collections.abc import Iterator, Mapping
from typing import Any

from peerwatt._report.numbers import amount, is_number
from peerwatt.schema._wording import listing

_FIGURES = {
    "tag": "the fingerprint of the offer",
    "objects": "the objection to closing",
    "msd": "the unmatched power",
    "slope": "the answer to the change in price",
    "price_move": "the change in price",
    "power_move": "the change in power",
    "imbalance": "the imbalance",
    "price_gap": "the price residual",
    "turn": "the turn of the price",
}
_SENTENCES = {
    ("offers", "odd_ones_to"): "it made {offers} different offers, and the odd one went to {odd_ones_to}",
    ("shown_by", "tag_shown", "tag_reported"): "{shown_by} showed an offer that it signed and did not report",
    ("slope", "least_allowed"): "it offered less for more, with a slope of {slope} against {least_allowed}",
    (
        "imbalance_kw",
        "price_gap",
    ): "it objected to closing, though its trades were only {imbalance_kw} kW out",
    ("rounds_ago",): "it passed on an objection that nobody had made {rounds_ago} rounds before",
    ("left_out_by",): "{left_out_by} left the link out of its report",
    ("figure", "of", "according_to"): "the two reports differed on {figure} of {of}",
    ("spread", "shares"): "the spread was {spread}, and the suspects' shares were {shares}",
    ("price", "limit"): "the price was {price}, against a limit of {limit}",
    ("kw", "limit"): "the power was {kw} kW, against a limit of {limit} kW",
    ("test", "size"): "its offer failed the test {test} by {size}",
    ("cause",): "the link was lost as {cause}",
    ("blamed",): "{blamed} is blamed",
    ("seen_by",): "{seen_by} saw it",
    ("lost_by",): "it was dropped by {lost_by}",
}
"""By the keys that each tells of."""


def sentences(evidence: Any) -> Iterator[str]:
    """Keys that no sentence is known for, such as those of a later release, are spelt out one by one."""
    if not isinstance(evidence, Mapping):
        yield from [brief(evidence)] * (evidence is not None)
        return
    rest = dict(evidence)
    for key, value in evidence.items():
        if isinstance(value, list) and value and all(isinstance(item, Mapping) for item in value):
            yield from map(_sentence, rest.pop(key))
        elif key == "last_offer" and isinstance(value, Mapping):
            yield f"summary.json holds its signed offer of round {rest.pop(key).get('round')}."
        elif key == "seen_by" and isinstance(value, Mapping):
            yield from (_sentence({key: id, **facts}) for id, facts in rest.pop(key).items())
    if rest:
        yield _sentence(rest)


def _sentence(facts: Mapping[str, Any]) -> str:
    words = {key: brief(value) for key, value in facts.items() if value is not None}
    words |= {"figure": _FIGURES.get(words["figure"], words["figure"])} if "figure" in words else {}
    opening, clauses = f"in round {words.pop('round')}, " if "round" in words else "", []
    for keys, text in _SENTENCES.items():
        if words.keys() >= set(keys):
            clauses.append(text.format(**{key: words.pop(key) for key in keys}))
    clauses += [f"the {str(key).replace('_', ' ')} was {value}" for key, value in words.items()]
    text = opening + ", and ".join(clauses)
    is_name = text.partition(" ")[0] not in ("in", "it", "its", "the")
    return f"{text if is_name else text[0].upper() + text[1:]}."


def brief(value: Any) -> str:
    if isinstance(value, Mapping):
        return listing([f"{key} ({brief(item)})" for key, item in value.items()], 8)
    if isinstance(value, list):
        return listing([brief(item) for item in value], 8)
    if is_number(value):
        return amount(value)
    text = str(value)
    return f"{text[:24]}…" if len(text) > 60 and " " not in text else text  # a signature or a frame
