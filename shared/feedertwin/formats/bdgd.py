"""ANEEL's BDGD: the tables of consumers (UCBT, UCMT), of generators (UGBT) and of typical curves (CRVCRG)."""

from collections import Counter

import numpy as np

from feedertwin.demand.calendar import HOURS_IN_MONTH
from feedertwin.demand.curves import SOLAR
from feedertwin.demand.customers import MONTHS, Customers
from feedertwin.formats.tables.header import Layout
from feedertwin.formats.tables.reader import Batch, TableFile
from feedertwin.numerics.arrays import Floats

ENERGIES = [f"ene_{month:02}" for month in range(1, MONTHS + 1)]
POWERS = [f"pot_{slot:02}" for slot in range(1, 97)]
_OPTIONAL = "cod_id", "sit_ativ"
# The transformer's column is UNI_TR_D in the older releases.
_TRANSFORMERS = "uni_tr_mt", "uni_tr_d"
CUSTOMER_LAYOUTS = [
    *(Layout("BDGD consumers", (name, "tip_cc", "fas_con"), _OPTIONAL, ENERGIES) for name in _TRANSFORMERS),
    Layout("BDGD consumers", ("pac", "tip_cc", "fas_con"), _OPTIONAL, ENERGIES),
    *(Layout("BDGD generators", (name, "pot_inst", "fas_con"), (*_OPTIONAL, *ENERGIES)) for name in _TRANSFORMERS),
]
CURVES_LAYOUT = Layout("BDGD curves", ("cod_id", "tip_dia", *POWERS))
_CAPACITY_FACTOR = 0.16  # about what a rooftop yields in Brazil


def read_customers(table: TableFile) -> Customers:
    """Ids are not checked: the published tables repeat them."""
    where, what, _ = table.layout.required
    solar = what == "pot_inst"
    table.numeric = [name for name in (*ENERGIES, "pot_inst") if name in table]
    parts, mended = [], Counter[str]()
    for batch in table.batches():
        places = batch.convert(where, ("bus.{}" if where == "pac" else "{}").format)
        classes = np.full(len(batch), SOLAR, dtype=object) if solar else batch.names(what)
        # X is the other half of a centre-tapped secondary.
        phases = batch.convert("fas_con", lambda word: "" if "x" in word.lower() else word)
        active = batch.convert("sit_ativ", lambda word: word.lower() != "ds")
        ids = np.array(batch.text("cod_id"), dtype=object)
        parts.append([ids, places, classes, phases, _energies(batch, solar, mended), active])
    table.notes += [f"{table.path}: {count:,} {text}" for text, count in mended.items() if count]
    return Customers(*map(np.concatenate, zip(*parts, strict=True)))


def _energies(batch: Batch, solar: bool, mended: Counter[str]) -> Floats:
    kwh = np.full((len(batch), MONTHS), np.nan)
    for month, name in enumerate(ENERGIES):
        if name in batch.table:
            given = batch.numbers(name, optional=True)
            mended["monthly energies are empty or negative, and are taken as 0"] += int((~(given >= 0)).sum())
            kwh[:, month] = np.fmax(given, 0.0)
    if solar:
        rating = np.fmax(batch.numbers("pot_inst", optional=True), 0.0)
        new = (np.nansum(kwh, axis=1) == 0) & (rating > 0)
        mended[f"generators have no energy, and get {_CAPACITY_FACTOR:.0%} of POT_INST"] += int(new.sum())
        if not any(name in batch.table for name in ENERGIES):
            kwh[:] = 0.0
        kwh[new] += rating[new, None] * _CAPACITY_FACTOR * HOURS_IN_MONTH
    return kwh
