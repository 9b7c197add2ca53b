"""Bytes damaged in every place, for readers that must refuse them or read them right."""

import pytest

from feedertwin import InputError


def flipped(data, at, mask=255):
    return data[:at] + bytes([data[at] ^ mask]) + data[at + 1 :]


def assert_damage_is_refused_or_harmless(data, read, places):
    """Some bytes of a zip file, such as its entries' dates, mean nothing to a reader."""
    right, refused = read(data), 0
    for at in places:
        try:
            found = read(flipped(data, at, (255, 1, 64)[at % 3]))
        except InputError:
            refused += 1
            continue
        if found != right:
            pytest.fail(f"damage at byte {at} of {len(data)} was read as something else")
    assert refused > len(places) / 2
