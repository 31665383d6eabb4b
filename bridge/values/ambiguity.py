"""Warnings about an address that is taken as plain words, though the user may have meant a bit or a wider type."""

from protocols.adapter import Notation


def both_spellings(notation: Notation, text: str) -> str | None:
    """If a word's address also spells a bit, advice on how to write each without ambiguity."""
    if not (bit := notation.as_bit(text)):
        return None
    return f"write {notation.format(notation.parse(text))} for the word, or {notation.format(bit)} for the bit"


def maybe_a_bit(notation: Notation, text: str) -> str | None:
    advice = both_spellings(notation, text)
    return advice and f"{text} is taken as a word, but it also spells a bit; {advice}"


def maybe_wider(notation: Notation, text: str, key: str = "type") -> str | None:
    """A warning if an address such as %MD10 names more than 16 bits. Call it where there is a count and no type."""
    if (size := notation.named_size(text)) == 16:
        return None
    return (
        f"{text} names {size} bits, but with no type the count is of 16-bit words; "
        f'set {key} to "u{size}", "i{size}" or "f{size}", or write {notation.format(notation.parse(text))} for words'
    )
