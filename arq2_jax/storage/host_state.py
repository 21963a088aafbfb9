"""Converts a `HostState` to parts of a file, and back. See docs/formats.md."""

from pathlib import Path
from typing import Any

import numpy as np

from arq2_jax.host.auxiliary import StoredAux
from arq2_jax.host.session import Backlog, HostState
from arq2_jax.storage import plain
from arq2_jax.storage.files import Contents, damaged_if
from arq2_jax.storage.journal import Journal, terms_as_json, terms_from_json

_ARRAYS = ("entries", "tried", "spares")


def contents(host: HostState) -> Contents:
    header: dict[str, Any] = {"batches": [[each.first, each.heard] for each in host.backlogs]}
    arrays = {
        f"{name}/{index}": array
        for index, backlog in enumerate(host.backlogs)
        for name in _ARRAYS
        if (array := getattr(backlog, name)) is not None
    }
    if host.shared is not None and not host.aux:
        arrays["known/points"], arrays["known/values"] = host.shared.as_arrays()
    if any(each.by_row or each.sizes for each in host.terms):
        header["seen sizes"] = dict(host.terms[0].sizes)
        header["terms"] = [
            {row.hex(): terms_as_json(x) for row, x in each.by_row.items()} for each in host.terms
        ]
    if host.aux:
        header["aux"] = list(map(_plain_aux, host.aux))
    return Contents(header, arrays)


def _plain_aux(stored: StoredAux) -> dict[str, Any]:
    try:
        return {row.hex(): plain.as_json(aux) for row, aux in stored.by_row.items()}
    except plain.NotPlainError:
        return {}


def restored(path: Path, stored: Contents, blank: HostState, nfev: Any) -> HostState:
    """The file's state, with what its journal adds. The stores of `blank` are filled in place."""
    with damaged_if(path, KeyError, IndexError, ValueError, TypeError):
        backlogs = [
            _backlog(stored, index, backlog, int(np.ravel(nfev)[index]))
            for index, backlog in enumerate(blank.backlogs)
        ]
        if blank.shared is not None and not blank.aux:
            blank.shared.restore(stored.arrays["known/points"], stored.arrays["known/values"])
        for saved, own in zip(stored.header.get("terms", ()), blank.terms, strict=False):
            own.by_row = {bytes.fromhex(row): terms_from_json(x) for row, x in saved.items()}
            own.sizes.update(stored.header["seen sizes"])
        for index, aux in enumerate(blank.aux):
            saved = stored.header["aux"][index].items()
            aux.by_row.update({bytes.fromhex(row): plain.from_json(x) for row, x in saved})
    token = stored.header.get("token")
    host = blank._replace(backlogs=backlogs)
    return host if token is None else _with_journal(host, Journal(path), token)


def _backlog(stored: Contents, index: int, blank: Backlog, nfev: int) -> Backlog:
    if "batches" not in stored.header:  # Version 1 has none.
        return blank._replace(first=nfev + 1)
    first, heard = stored.header["batches"][index]
    entries, tried, spares = (stored.arrays.get(f"{name}/{index}") for name in _ARRAYS)
    if entries is None or entries.dtype != blank.entries.dtype:
        raise KeyError(f"entries/{index}")
    if tried is None and blank.tried is not None:
        raise KeyError(f"tried/{index}")
    return Backlog(int(first), entries, tried, spares, int(heard))


def _with_journal(host: HostState, journal: Journal, token: str) -> HostState:
    news = [[backlog.entries] for backlog in host.backlogs]
    for index, entries, aux, terms in journal.read(token, news[0][0].dtype):
        news[index].append(entries)
        if terms:
            host.terms[index].add(entries["row"], terms)
        if aux is not None:
            rows = map(np.ndarray.tobytes, entries["row"])
            host.aux[index].by_row.update(zip(rows, aux, strict=True))
    backlogs = [
        backlog._replace(entries=_latest(np.concatenate(parts)))
        for backlog, parts in zip(host.backlogs, news, strict=True)
    ]
    return host._replace(backlogs=backlogs)


def _latest(entries: np.ndarray) -> np.ndarray:
    """The last entry of each number, in the order of the numbers."""
    return entries[::-1][np.unique(entries["number"][::-1], return_index=True)[1]]
