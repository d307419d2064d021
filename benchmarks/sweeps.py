"""Whole commands under mpiexec, start-up included: a sweep of large meshes, and the paper."""

from benchmarks.common import best_time, command, report

if __name__ == "__main__":
    cells = ",".join(str(1_000_000 + 10_001 * k) for k in range(8))
    for number, truth in ((1, "exact solution"), (2, "reference")):
        sweep = "sweep", "--example", str(number), "--cells"
        command(1, *sweep, "15")
        one, two = (best_time(lambda r=r, s=sweep: command(r, *s, cells), 2) for r in (1, 2))
        label, detail = (
            f"eight meshes, {truth}: speed-up on two ranks",
            f"{two:.1f} s against {one:.1f} s",
        )
        report(label, one / two, 1.6, at_least=True, detail=detail)
    report(
        "seconds for the paper's figures on two ranks",
        best_time(lambda: command(2, "paper"), 1),
        120,
    )
