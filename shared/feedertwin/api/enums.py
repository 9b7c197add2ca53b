"""The library says "bad_measurement" where the API says FINDING_KIND_BAD_MEASUREMENT."""

from functools import cache

from google.protobuf.descriptor import EnumDescriptor


@cache
def words(enum: EnumDescriptor) -> dict[int, str]:
    """Each value's name in lower case, without the enum's prefix. The unspecified value has none."""
    prefix = len(enum.values_by_number[0].name.removesuffix("UNSPECIFIED"))
    return {value.number: value.name[prefix:].lower() for value in enum.values if value.number}


@cache
def numbers(enum: EnumDescriptor) -> dict[str, int]:
    return {word: number for number, word in words(enum).items()}
