"""From a study's folder to one HTML page, with its tables and figures also as files."""

from __future__ import annotations

import base64
import html
import io
import itertools
import os
from collections.abc import Iterator
from importlib import resources
from pathlib import Path
from string import Template
from typing import TYPE_CHECKING

from arq2_jax import plotting
from arq2_jax.study import figures, store
from arq2_jax.study.analysis import summaries
from arq2_jax.study.analysis.table import Table
from arq2_jax.study.paper import published, replication
from arq2_jax.study.paper.experiments import EXPERIMENTS
from arq2_jax.study.results import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PANELS = 12
# These stand folded on the page, as do long tables: they are for looking a number up.
_FOLDED = {"seconds", "settings", "ranks-best", "ranks-mean", "published-means"} | {
    f"table-{number}" for number in (4, 5, 6, 7, 10)
}
_LONG = 60
_PREFIX_LENGTH = 40


def tables(study: Study) -> dict[str, Table]:
    """Every table of a study's report, by the name of its files."""
    return _tables(study, beside_paper=True)


def report(folder: str | os.PathLike[str], *, output: str | os.PathLike[str] | None = None) -> Path:
    """Write the report of a study, or of the studies in a folder's subfolders.

    `output` (by default `folder/report`) receives `report.html`, which needs no other file, with
    `tables/` as CSV, Markdown and LaTeX and `figures/` as PNG. Returns the path of the page.
    """
    root = Path(folder)
    target = root / "report" if output is None else Path(output)
    studies = _studies(root)
    files, body = _Files(target, list(studies)), []
    if len(studies) > 1:
        links = (
            f'<a href="#part-{index}">{html.escape(_heading(name))}</a>'
            for index, name in enumerate(studies)
        )
        body.append(f"<nav>{' · '.join(links)}</nav>")
    if not plotting.available():
        body.append(f"<p>This report has no figures, since {html.escape(plotting.MISSING)}.</p>")
    for index, (name, study) in enumerate(studies.items()):
        if name:
            body.append(f'<h2 id="part-{index}">{html.escape(_heading(name))}</h2>')
        body.extend(_section(study, name, files))
    page = Template((resources.files(__package__) / "page.html").read_text(encoding="utf-8"))
    title = html.escape(f"Study report: {root.resolve().name}")
    path = target / "report.html"
    _save(path, page.substitute(title=title, body="\n".join(body)).encode())
    return path


class _Files:
    """The tables and figures of all the studies in a report, under names that never clash."""

    def __init__(self, target: Path, studies: list[str]) -> None:
        self.target, self.studies = target, studies
        self.taken: set[str] = set()

    def save(self, kind: str, study: str, key: str, contents: dict[str, bytes]) -> None:
        stem = wanted = self._stem(kind, study, key)
        copies = itertools.count(2)
        while f"{kind}/{stem}".casefold() in self.taken:  # Some file systems ignore case.
            stem = f"{wanted}~{next(copies)}"
        self.taken.add(f"{kind}/{stem}".casefold())
        for suffix, content in contents.items():
            _save(self.target / kind / f"{stem}.{suffix}", content)

    def _stem(self, kind: str, study: str, key: str) -> str:
        owner = key if kind == "figures" and key in self.studies else "tables"
        if study in ("", owner):
            return key
        plain = store.file_name(study)
        alike = sum(store.file_name(other).lower() == plain.lower() for other in self.studies)
        # If the ASCII form is empty or ambiguous, use the folder's own name.
        return f"{plain if plain and alike == 1 else study[:_PREFIX_LENGTH]}-{key}"


def _studies(root: Path) -> dict[str, Study]:
    found = {path.parent.name for path in root.glob(f"*/{store.HEADER}")}
    if not found or (root / store.HEADER).exists():
        return {"": store.load(root)}
    names = [name for name in EXPERIMENTS if name in found]
    return {name: store.load(root / name) for name in names + sorted(found - set(names))}


def _heading(name: str) -> str:
    return EXPERIMENTS.get(name, name)


def _tables(study: Study, *, beside_paper: bool) -> dict[str, Table]:
    made = summaries.unfinished(study)
    if not study.cells:
        return made
    grid = summaries.grid_of(study)
    repeated = replication.tables(study) if beside_paper else {}
    made |= repeated
    if len(study.problems) == 1 and len(grid.methods) > 1:
        made["ranking"] = summaries.ranking(study)
    made["summary"] = summaries.summary(study)
    made |= summaries.rank_tables(grid)
    return made | {"seconds": summaries.run_times(study), "settings": summaries.provenance(study)}


def _section(study: Study, name: str, files: _Files) -> Iterator[str]:
    # An experiment for one of the paper's figures shows that figure alone, and no paper's tables.
    only = name if name in EXPERIMENTS and name != "tables" else None
    made = _tables(study, beside_paper=only is None)
    yield f"<p>{html.escape(repr(study))}.</p>"
    if "agreement" in made:
        yield (
            f"<p>The paper is {html.escape(published.CITATION)}. It made {published.RUNS} runs of "
            "each cell. The rivals are its versions of the methods whose names they carry.</p>"
        )
        if len(study.protocol.seeds) != published.RUNS:
            yield "<p>With another number of runs, the best values here are no fair match.</p>"
    folded = []
    for key, table in made.items():
        texts = {"csv": table.to_csv(), "md": table.to_markdown(), "tex": table.to_latex()}
        files.save("tables", name, key, {suffix: text.encode() for suffix, text in texts.items()})
        markup = f'<div class="table">{table.to_html()}</div>'
        repeats = only or ("agreement" in made and len(study.methods) == 1 and key == "summary")
        if key in _FOLDED or len(table.rows) > _LONG or (repeats and key != "unfinished"):
            title = html.escape(table.title)
            folded.append(f"<details><summary>{title}</summary>{markup}</details>")
        else:
            yield markup
    if plotting.available() and study.cells:
        for key, caption, figure in _figures(study, only):
            picture = io.BytesIO()
            figure.savefig(picture, format="png", dpi=110)
            files.save("figures", name, key, {"png": picture.getvalue()})
            source = "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
            text = html.escape(caption)
            yield f'<figure><img alt="{text}" src="{source}"><figcaption>{text}</figcaption>'
            yield "</figure>"
    yield from folded


def _figures(study: Study, only: str | None) -> Iterator[tuple[str, str, Figure]]:
    if only is None:
        yield from _rank_figures(study)
    if only in (None, "scaling") and figures.scaling_series(study):
        yield "scaling", "Run time against dimension, without compilation.", figures.scaling(study)
    if only in (None, "sensitivity") and figures.sensitivity_sweeps(study):
        caption = "Final values as one setting varies. The default is in orange."
        yield "sensitivity", caption, figures.sensitivity(study)
    if only not in (None, "convergence"):
        return
    if only is None and summaries.grid_of(study).problems:
        caption = (
            "The share of targets reached, over all runs and problems. A problem's targets lie "
            "from 100 down to 1e-8 above its lowest value known."
        )
        yield "targets", caption, figures.targets(study)
    finished = [problem for problem in study.problems if study.cells_of(problem)]
    with_roulette = [cell.problem for cell in figures.roulette_cells(study)]
    for draw, problems, caption in (
        (
            figures.convergence,
            finished,
            "Convergence to the lowest value known: the median run, in a band from best to worst. "
            "Runs that reach it lie along the foot of the axis.",
        ),
        (figures.spread, finished, "The final value of each run."),
        (figures.branches, with_roulette, "The roulette over a run, as a mean over the runs."),
    ):
        for page, start in enumerate(range(0, len(problems), _PANELS), 1):
            key = draw.__name__ + (f"-{page}" if page > 1 else "")
            yield key, caption, draw(study, problems=problems[start : start + _PANELS])


def _rank_figures(study: Study) -> Iterator[tuple[str, str, Figure]]:
    if cells := replication.paper_cells(study):
        mixed = replication.grid_of(cells)
        sums = {"here": mixed.rank_sums(), "paper": replication.published_rank_sums(mixed.problems)}
        caption = f"Rank sums over {len(mixed.problems)} problems."
        if quoted := mixed.values["mean"].size - len(cells):
            caption += f" On the left, {len(cells)} cells were run and {quoted} are the paper's."
        yield "table-8", caption, figures.rank_sums(mixed.methods, sums)
    if summaries.rank_tables(summaries.grid_of(study)):
        yield "ranks", "Rank sums of the methods that were run.", figures.ranks(study)
        caption = (
            "Mean ranks of the mean values; lower is better. A bar joins methods that Nemenyi's "
            "test does not tell apart."
        )
        yield "critical-difference", caption, figures.critical_difference(study)


def _save(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
