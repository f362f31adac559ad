"""The command line of a sampler. Imports wait until a verb runs, so that help is quick."""

from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from shared.commands import log, new_app
from shared.errors import InputError
from shared.run.launcher import refuse_launcher

if TYPE_CHECKING:
    from shared.sampler import Code


class MethodName(StrEnum):
    tuned = "tuned"
    paper = "paper"


class SpectrumKind(StrEnum):
    cl = "cl"
    dl = "dl"


RunFile = Annotated[Path, Argument(metavar="RUN.toml", help="The run file.")]
Folder = Annotated[Path, Argument(metavar="DIR", help="A run folder.")]
Draws = Annotated[int | None, Option(min=1, help="Draws to keep in each chain, in total.")]
Warmup = Annotated[int | None, Option(min=0, help="Draws to adapt on and set aside first.")]
Chains = Annotated[int | None, Option(min=1, help="Independent chains.")]
Seed = Annotated[int | None, Option(min=0, help="The seed of all random numbers.")]
Method = Annotated[MethodName | None, Option(help="The fast sampler, or the one as published.")]
Threads = Annotated[int | None, Option(min=1, help="Threads in each process.")]
Kind = Annotated[
    SpectrumKind | None, Option(help="What the spectrum file holds, if it does not say.")
]
_BINS_HELP = (
    "Average the draws over ranges of ℓ, like 2-9,10-30. A flat prior on each ℓ pulls such a mean "
    "upwards; for band powers, set bins in the run file."
)


def sampler_app(name: str, description: str, code: Callable[[], "Code[Any]"]) -> typer.Typer:
    app = new_app(name, description)
    _add_sampling_verbs(app, code)
    for verb in (collect, summary, report):
        app.command()(verb)
    return app


def _add_sampling_verbs(app: typer.Typer, code: Callable[[], "Code[Any]"]) -> None:
    @app.command()
    def run(
        run_file: RunFile,
        out: Annotated[Path, Option(metavar="DIR", help="The run folder.")],
        draws: Draws = None,
        warmup: Warmup = None,
        chains: Chains = None,
        seed: Seed = None,
        method: Method = None,
        threads: Threads = None,
        max_time: Annotated[str | None, Option(help="Save and stop by then, like 23h.")] = None,
    ) -> None:
        """Sample the posterior. Run it again to resume, or with more draws to extend."""
        from shared.run.job import run_job
        from shared.run.outcome import short_summary
        from shared.run.stop import Stop, parse_duration
        from shared.store.folder import RunFolder

        flags = {"draws": draws, "warmup": warmup, "chains": chains, "seed": seed}
        overrides = flags | {"method": method and method.value, "threads": threads}
        stop = Stop(None if max_time is None else parse_duration(max_time))
        if run_job(code(), run_file, out, overrides, stop):
            print(short_summary(RunFolder(out)))
            log.info("Wrote %s", RunFolder(out).posterior)

    @app.command()
    def check(
        run_file: RunFile, chains: Chains = None, method: Method = None, threads: Threads = None
    ) -> None:
        """Show how a run file and its data were understood, without sampling."""
        from shared.run.check import check_plan
        from shared.run.plan import make_plan

        overrides = {"chains": chains, "method": method and method.value, "threads": threads}
        print(check_plan(make_plan(code(), run_file, overrides)))

    @app.command()
    def realize(
        run_file: RunFile,
        spectrum: Annotated[Path, Option(metavar="FILE", help="The spectrum to hold fixed.")],
        out: Annotated[Path, Option(metavar="DIR", help="A new or empty folder.")],
        kind: Kind = None,
        count: Annotated[int, Option(min=0, help="How many realizations.")] = 1,
        seed: Seed = None,
        threads: Threads = None,
    ) -> None:
        """Map the Wiener filter and constrained realizations at a fixed spectrum."""
        from shared.io.spectra import read_spectrum
        from shared.run.plan import make_plan
        from shared.run.realize import write_realizations

        refuse_launcher("realize")
        plan = make_plan(code(), run_file, {"chains": 1, "seed": seed, "threads": threads})
        write_realizations(
            plan, read_spectrum(spectrum, plan.lmax, kind.value if kind else None), count, out
        )


def collect(folder: Folder) -> None:
    """Write posterior.nc and the maps from what a stopped or running job has saved."""
    from shared.run import collect as collecting
    from shared.store.folder import RunFolder

    run = RunFolder(folder)
    found = collecting.collect(run)
    ahead = f" (the longest has {max(found.saved)})" if max(found.saved) > found.draws else ""
    if not found.written:
        raise typer.Exit(1)
    log.info("Wrote %s, with %d draws a chain%s", run.posterior, found.draws, ahead)


def summary(
    folder: Folder,
    csv: Annotated[Path | None, Option(metavar="FILE", help="Write the table as CSV.")] = None,
    fits: Annotated[Path | None, Option(metavar="FILE", help="Write a FITS spectrum.")] = None,
    bins: Annotated[str | None, Option(help=_BINS_HELP)] = None,
) -> None:
    """Tabulate D_ℓ with its intervals, and say where the chains have not converged."""
    from shared.io.posterior_file import open_posterior
    from shared.posterior.export import write_csv, write_fits
    from shared.posterior.summary import format_table, summarise

    result = summarise(open_posterior(folder), None if bins is None else parse_ranges(bins))
    print(format_table(result))
    if csv:
        write_csv(result, csv)
    if fits:
        write_fits(result, fits)


def report(
    folder: Folder,
    theory: Annotated[Path | None, Option(metavar="FILE", help="A spectrum to draw.")] = None,
    kind: Kind = None,
    truth: Annotated[Path | None, Option(metavar="FILE", help="A simulation's truth.nc.")] = None,
) -> None:
    """Write DIR/report.html, one page with the verdict, the spectrum and the maps."""
    from shared.io.posterior_file import open_posterior
    from shared.io.spectra import read_spectrum
    from shared.posterior.report import write_report

    theory_cl = None
    if theory:
        lmax = int(open_posterior(folder)["posterior/ell"].max())
        theory_cl = read_spectrum(theory, lmax, kind.value if kind else None)
    log.info("Wrote %s", write_report(folder, theory_cl=theory_cl, truth=truth))


def parse_ranges(text: str) -> list[tuple[int, int]]:
    """Ranges of ℓ from "2-9,10-30,31"."""
    ends = [part.replace("–", "-").split("-") for part in text.split(",")]
    if not all(len(pair) <= 2 and all(end.strip().isdecimal() for end in pair) for pair in ends):
        raise InputError(f'--bins is "{text}"; give ranges of ℓ like 2-9,10-30')
    return [(int(pair[0]), int(pair[-1])) for pair in ends]
