"""What to say of an address that is taken as plain words, though its writer may have meant something else."""

from protocols.adapter import Notation


def both_spellings(notation: Notation, text: str) -> str | None:
    """The mend for a word's address that also spells a bit."""
    if not (bit := notation.as_bit(text)):
        return None
    return f"write {notation.format(notation.parse(text))} for the word, or {notation.format(bit)} for the bit"


def maybe_a_bit(notation: Notation, text: str) -> str | None:
    mend = both_spellings(notation, text)
    return mend and f"{text} is taken as a word, but it also spells a bit; {mend}"


def maybe_wider(notation: Notation, text: str, key: str = "type") -> str | None:
    """For an address that has a count and no type."""
    if (size := notation.named_size(text)) == 16:
        return None
    return (
        f"{text} names {size} bits, but with no type the count is of 16-bit words; "
        f'set {key} to "u{size}", "i{size}" or "f{size}", or write {notation.format(notation.parse(text))} for words'
    )
