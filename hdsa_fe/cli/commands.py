"""One function for each command that needs the stack. All are collective."""

from __future__ import annotations

import os
import shlex
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from hdsa_fe.applications.base import Application
from hdsa_fe.cli.doctor import diagnose
from hdsa_fe.cli.loading import WORLD, build, from_archive, given_settings, to_store
from hdsa_fe.errors import Diagnostic, DivergenceError, InputError, SimulatorError, on_root
from hdsa_fe.files.storage import write_archive
from hdsa_fe.files.tables import format_table, write_table
from hdsa_fe.storage.requests import Request
from hdsa_fe.workflow.campaign import Campaign
from hdsa_fe.workflow.result.result import Result
from hdsa_fe.workflow.surrogate import Surrogate

SURROGATE, CAMPAIGN = "surrogate.h5", "campaign.h5"


def say(text: object) -> None:
    """Print on the first rank."""
    if WORLD.rank == 0:
        print(text, flush=True)


def _writable(folder: Path) -> Path:
    """Refuse an output folder that cannot be written before any work is done, without making it."""

    def check() -> None:
        existing = next(place for place in (folder.absolute(), *folder.absolute().parents) if place.exists())
        if not existing.is_dir() or not os.access(existing, os.W_OK):
            raise InputError(f"cannot write the output to {folder}: {existing} is no writable folder")

    on_root(WORLD, check)
    return folder


def _beside_earlier(application: Application, folder: Path, is_chosen: bool) -> Path:
    """Return the folder for a result, which must not replace the one that it replans."""
    if (earlier := getattr(application.settings, "replan", None)) is None:
        return folder
    if on_root(WORLD, lambda: folder.resolve() != (earlier.parent if earlier.is_file() else earlier).resolve()):
        return folder
    if is_chosen:
        raise InputError(f"the output would replace the earlier result in {folder}; choose another --out")
    return folder / f"replan-{application.settings.at:g}"


def _start(arguments: Namespace) -> tuple[Application, Path]:
    folder = _writable(arguments.out or Path("out") / arguments.problem)
    application = build(arguments.problem, given_settings(arguments.problem, arguments), arguments.groups)
    application.problem.model.shield(folder)
    return application, folder


def _save(application: Application, surrogate: Surrogate, folder: Path) -> None:
    surrogate.save(folder / SURROGATE, to_store(application), application.attachments())


def _finish(application: Application, result: Result, folder: Path, page: bool, warnings: Sequence[str] = ()) -> None:
    extra = application.write(result, folder, page, warnings)
    say(
        format_table([*extra.all_lines(result), ("written", str(folder / ("report.html" if page else "summary.json")))])
    )
    for warning in extra.all_warnings(result):
        say(f"warning: {warning}")


def _score_and_finish(application: Application, result: Result, folder: Path, page: bool) -> None:
    try:
        result = application.scored(result, folder / "runs")
    except (DivergenceError, SimulatorError) as error:
        _finish(application, result, folder, page, [Diagnostic("failed_run", f"The validation run failed: {error}")])
        raise
    _finish(application, result, folder, page)


def run(arguments: Namespace) -> None:
    """Train, solve and validate."""
    application, folder = _start(arguments)
    _beside_earlier(application, folder, is_chosen=True)
    application.check()
    surrogate = application.train(folder / "runs", verbose=True)
    _save(application, surrogate, folder)
    result = application.solve(surrogate, folder / "runs", verbose=True)
    _score_and_finish(application, result, folder, not arguments.no_report)


def train(arguments: Namespace) -> None:
    """Run the offline phase."""
    application, folder = _start(arguments)
    surrogate = application.train(folder / "runs", verbose=True)
    _save(application, surrogate, folder)
    record, model = surrogate.record, surrogate.model
    rows = [("full runs", f"{record['runs']}, of which {record['reused']} were found finished")]
    rows += [("basis sizes", str(model.basis.sizes))] if model.basis else []
    rows += [
        (name.replace("_", " "), f"{100 * value:.2g} %")
        for name, value in model.diagnostics.items()
        if name.endswith("error") and value
    ]
    say(format_table([*rows, ("time", f"{record['seconds']:.3g} s"), ("written", str(folder / SURROGATE))]))


def solve(arguments: Namespace) -> None:
    """Run the online phase."""
    path = arguments.source if arguments.source.is_file() else arguments.source / SURROGATE
    folder = _writable(arguments.out or path.parent)
    application = from_archive(path, "surrogate", arguments)
    folder = _beside_earlier(application, folder, arguments.out is not None)
    application.problem.model.shield(folder)
    result = application.solve(application.load(path), folder / "runs", verbose=True)
    finish = _score_and_finish if arguments.validate else _finish
    finish(application, result, folder, not arguments.no_report)


def _list(requests: list[Request], application: Application, folder: Path) -> None:
    on_root(WORLD, write_table, folder / "nodes.csv", ["x", "y"], application.nodes().tolist())
    say(format_table([("run", "inputs"), *((request.name, str(request.folder)) for request in requests)]))
    say(f"When a run has finished: hdsa-fe tell {shlex.quote(str(folder))} RUN FILE. When all have, ask again.")


def ask(arguments: Namespace) -> None:
    """List the wanted runs; train once the training runs are in, and report once the online ones are."""
    source = Path(arguments.source)
    started = [(source / name, kind) for name, kind in ((CAMPAIGN, "campaign"), (SURROGATE, "surrogate"))]
    started = on_root(WORLD, lambda: [pair for pair in started if pair[0].is_file()])
    if started:
        application = from_archive(*started[0], arguments)
        folder = source
        if arguments.out is not None and arguments.out.resolve() != source.resolve():
            raise InputError(f"the campaign lives in {source}; leave out --out")
    else:
        arguments.problem = arguments.source
        application, folder = _start(arguments)
    settings = application.settings
    campaign = Campaign(folder, application.problem)
    if settings.adjoint or settings.deadline:
        raise InputError("ask makes no runs itself, so it takes neither --adjoint nor --deadline")
    attachments = {f"attachments/{name}": values for name, values in application.attachments().items()}
    write_archive(folder / CAMPAIGN, "campaign", WORLD, {"settings": to_store(application)}, attachments, {})
    plan = application.reduction(), application.training_runs(), application.training_spread(), settings.seed
    surrogate = application.load(folder / SURROGATE) if on_root(WORLD, (folder / SURROGATE).is_file) else None
    if surrogate is None or not application.has_trained(surrogate):
        if requests := campaign.ask_training(*plan):
            return _list(requests, application, folder)
        needs_runs = settings.training_runs != 0
        surrogate = application.stamped(campaign.train(*plan, settings.method)) if needs_runs else application.train()
        _save(application, surrogate, folder)
    if isinstance(online := application.online(surrogate, campaign), str):
        return say(online)
    campaign = Campaign(folder, online.surrogate.problem)
    options = {"objective": online.objective, "method": online.method, "start": online.start, "seed": settings.seed}
    if requests := campaign.ask(online.surrogate, online.parameters, settings.fom_runs, **options):
        return _list(requests, application, folder)
    result = campaign.result(online.surrogate, online.parameters, **options)
    return _finish(application, result, _beside_earlier(application, folder, is_chosen=False), True)


def tell(arguments: Namespace) -> None:
    """Store one run's result."""
    application = from_archive(arguments.source / CAMPAIGN, "campaign", arguments)
    campaign = Campaign(arguments.source, application.problem)
    campaign.tell(
        arguments.name, application.snapshots(arguments.files, arguments.source / "requests" / arguments.name)
    )
    say(f"{arguments.name} is stored.")


def verify(arguments: Namespace) -> int:
    """Run the checks; the status is 1 if one fails."""
    checks = build(arguments.problem, given_settings(arguments.problem, arguments), arguments.groups).verify()
    say(checks)
    return int(not checks.passed)


def study(arguments: Namespace) -> None:
    """Run or resume the study."""
    winds, arguments.wind = arguments.wind, None
    arguments.out = arguments.out or Path("out") / f"{arguments.problem}-study"
    application, folder = _start(arguments)
    say(application.study(folder, arguments.cases, winds))
    say(f"written: {folder / 'study.html'}")


def doctor(arguments: Namespace) -> int:
    """Exercise each part of the stack; the status is 1 if one fails."""
    rows, healthy = diagnose()
    say(format_table(rows))
    return int(not healthy)
