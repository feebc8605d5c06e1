"""The paper's three tables, beside the faster of alpaqa's ZeroFPR and PANOC.

python -m benchmarks.paper                                 every row at n = 128²
python -m benchmarks.paper --size full l1-20dB-0.1 'deblur*' --plot residuals.png
python -m benchmarks.paper --size full --no-peer --seeds 10 l1-20dB-0.1 scattered-60dB-16
python -m benchmarks.paper --scaling l1-20dB-0.1
"""

from __future__ import annotations

import argparse
import fnmatch
import math
import statistics
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import irpnm_model as im
from benchmarks import common
from benchmarks.paper_problems import PAPER_SIDE, ROWS, Instance, Row, instance
from irpnm_atoms.maps.convolution import SeparableConvolution
from irpnm_atoms.maps.dct import DCT
from irpnm_atoms.maps.wavelet import Wavelet

SIDES = {"quick": 64, "128": 128, "full": PAPER_SIDE}
TEN_TIMES = 1600  # 1600² is 9.8 times 512²
BACKENDS: dict[str, Any] = {name: name for name in ("irpnm", "zerofpr", "fista", "gipn")}
BACKENDS |= {"published": im.IRPNM.published(), "gipn-ssn": im.GIPN(inner="ssn")}
Record = dict[str, Any]


def run_ours(case: Instance, arguments: argparse.Namespace) -> Record:
    """The time includes building and compiling the model."""

    def solve() -> im.Result:
        start, backend = case.x0.reshape(case.A.input_shape), BACKENDS[arguments.backend]
        return im.minimize(case.model(), x0=start, tol=case.tol, backend=backend, time_limit=arguments.cap)

    with common.peak_memory() as peak:
        record, result = _measure(solve, arguments.repeats)
    trace = [(entry.time, entry.residual) for entry in result.history]
    found = {"status": result.status, "steps": result.nit, "megabytes": peak.megabytes, "trace": trace}
    return record | _judge(case, result.x.ravel()) | found


def run_peers(case: Instance, arguments: argparse.Namespace) -> Record:
    """The second peer gets only as long as the first took. One that misses the tolerance is capped."""
    from benchmarks import paper_peers

    records: list[Record] = []
    cap = arguments.cap
    for name in arguments.peers:
        record, (x, trace) = _measure(lambda n=name, c=cap: paper_peers.solve(n, case, c), arguments.repeats)
        record |= _judge(case, x) | {"name": name, "trace": trace[:: max(1, len(trace) // 300)]}
        record["capped"] = record["residual"] > case.tol
        cap = cap if record["capped"] else record["seconds"]
        records.append(record)
    return min(records, key=lambda r: (r["capped"], r["objective"] if r["capped"] else r["seconds"]))


def _measure(solve: Any, repeats: int) -> tuple[Record, Any]:
    """Products count the DCTs and blurs. The share of time in operators also covers the wavelets."""
    usages = []

    def counted() -> Any:
        with common.counting(DCT, SeparableConvolution) as maps, common.counting(Wavelet) as wavelets:
            run = common.timed(solve, 1)
        usages.append((maps.calls, (maps.seconds + wavelets.seconds) / run.seconds))
        return run.value

    timing = common.timed(counted, repeats)
    return {"seconds": timing.seconds, "products": usages[-1][0], "share": usages[-1][1]}, timing.value


def _judge(case: Instance, x: Any) -> Record:
    return {"objective": case.objective(x), "residual": case.residual(x)}


def table(records: Sequence[Record]) -> str:
    """One line for each row and size: medians over the seeds, and mean objectives."""
    groups = defaultdict(list)
    for record in records:
        groups[record["row"], record["n"]].append(record)
    lines, ratios = [], []
    for (name, n), group in groups.items():
        ours, peers = [r["ours"] for r in group], [r["peer"] for r in group if "peer" in r]
        line = {"row": name, "n": n, "time (s)": _median(ours, "seconds")}
        if peers:
            ratios.append(_median(peers, "seconds") / line["time (s)"])
            mark = ">" if any(peer["capped"] for peer in peers) else ""
            line |= {"peer": peers[0]["name"], "peer's time": f"{mark}{_median(peers, 'seconds'):.3g}"}
            line |= {"ratio": f"{mark}{ratios[-1]:.1f}", "peer's products": round(_median(peers, "products"))}
        line |= {
            "products": round(_median(ours, "products")),
            "in operators": f"{_median(ours, 'share'):.0%}",
        }
        line |= {
            "MB": max(r["megabytes"] for r in ours),
            "residual": f"{max(r['residual'] for r in ours):.1e}",
        }
        line["objective"] = _mean_objective(ours)
        if peers:
            line["peer's objective"] = _mean_objective(peers)
        if group[0]["published"]:
            line["published"] = f"{group[0]['published']:,.2f}"
        lines.append(line)
    notes = (
        [common.summary(ratios), "> marks a peer that was stopped short of the tolerance."] if ratios else []
    )
    return "\n".join([common.markdown_table(lines), "", *notes])


def _median(records: Sequence[Record], key: str) -> float:
    return statistics.median(record[key] for record in records)


def _mean_objective(records: Sequence[Record]) -> str:
    return f"{statistics.mean(record['objective'] for record in records):,.4f}"


def plot(records: Sequence[Record], path: Path) -> None:
    """The residual against time, for the last seed of each row."""
    from matplotlib.figure import Figure

    shown = list({(record["row"], record["n"]): record for record in records}.values())
    columns = min(3, len(shown))
    rows = math.ceil(len(shown) / columns)
    figure = Figure(figsize=(3.8 * columns, 2.9 * rows), layout="constrained")
    for place, record in enumerate(shown, 1):
        axes = figure.add_subplot(rows, columns, place)
        axes.semilogy(*zip(*record["ours"]["trace"], strict=True), ".-", label=record["backend"])
        if "peer" in record:
            axes.semilogy(
                *zip(*record["peer"]["trace"], strict=True), label=f"alpaqa {record['peer']['name']}"
            )
        axes.set(title=f"{record['row']}, n = {record['n']:,}", xlabel="seconds", ylabel="residual")
        axes.legend()
    figure.savefig(path, dpi=110)


def scaling(row: Row, arguments: argparse.Namespace) -> str:
    lines = []
    for side in PAPER_SIDE, TEN_TIMES:
        case = instance(row, side, arguments.seed)
        ours = run_ours(case, arguments)
        line = {"row": row.name, "n": case.x0.size, "status": ours["status"], "time (s)": ours["seconds"]}
        line |= {"products": ours["products"], "ms per product": 1e3 * ours["seconds"] / ours["products"]}
        lines.append(line | {"MB": ours["megabytes"]})
    return common.markdown_table(lines)


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    names = ", ".join(row.name for row in ROWS)
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("rows", nargs="*", default=["*"], help=f"names or patterns; the rows are {names}")
    parser.add_argument("--size", choices=SIDES, default="128")
    parser.add_argument("--seed", type=int, default=100, help="the first seed; tuning used those below 100")
    parser.add_argument("--seeds", type=int, default=1, help="how many")
    parser.add_argument("--repeats", type=int, default=3, help="of runs that take under three seconds")
    parser.add_argument("--cap", type=float, default=600.0, help="seconds after which a solver is stopped")
    parser.add_argument("--backend", choices=BACKENDS, default="irpnm")
    parser.add_argument(
        "--peer", dest="peers", action="append", choices=["ZeroFPR", "PANOC"], help="only this"
    )
    parser.add_argument("--no-peer", action="store_true")
    parser.add_argument("--scaling", action="store_true", help="run at full size and at ten times that")
    parser.add_argument("--json", type=Path, help="append each finished run to this JSON-lines file")
    parser.add_argument("--report", action="store_true", help="run nothing, and report the rows in --json")
    parser.add_argument("--plot", type=Path, help="save the residual against time to this image")
    arguments = parser.parse_args(argv)
    arguments.peers = arguments.peers or ["ZeroFPR", "PANOC"]
    for pattern in arguments.rows:
        if not fnmatch.filter((row.name for row in ROWS), pattern):
            parser.error(f"no row matches {pattern!r}; the rows are {names}")
    if arguments.report and not arguments.json:
        parser.error("--report needs --json")
    return arguments


def run(row: Row, seed: int, arguments: argparse.Namespace) -> Record:
    case = instance(row, SIDES[arguments.size], seed)
    record: Record = {"row": row.name, "n": case.x0.size, "seed": seed, "backend": arguments.backend}
    record |= {
        "published": row.published if arguments.size == "full" else None,
        "ours": run_ours(case, arguments),
    }
    if not arguments.no_peer:
        record["peer"] = run_peers(case, arguments)
    common.append_row(arguments.json, record)
    times = [f"{side} {record[side]['seconds']:.3g} s" for side in ("ours", "peer") if side in record]
    print(f"{row.name}, seed {seed}: {record['ours']['status']}, {', '.join(times)}", flush=True)
    return record


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parse(argv)
    rows = [row for row in ROWS if any(fnmatch.fnmatchcase(row.name, pattern) for pattern in arguments.rows)]
    print(common.hardware(*([] if arguments.no_peer or arguments.scaling else ["alpaqa"])))
    if arguments.scaling:
        for row in rows:
            print(scaling(row, arguments))
        return
    if arguments.report:
        records = [r for row in rows for r in common.read_rows(arguments.json) if r["row"] == row.name]
    else:
        seeds = range(arguments.seed, arguments.seed + arguments.seeds)
        records = [run(row, seed, arguments) for row in rows for seed in seeds]
    print("", table(records), sep="\n")
    if arguments.plot and records:
        plot(records, arguments.plot)


if __name__ == "__main__":
    main()
