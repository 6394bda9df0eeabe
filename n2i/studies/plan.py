"""What `n2i reproduce` runs: the paper's table, its open questions, and our own recipe."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

Changes = dict[str, tuple[str, ...]]  # a row's label, and its flags


@dataclass(frozen=True)
class StudyBudget:
    steps: dict[str, int]  # by experiment; "studies/" before the name for its shorter runs in the studies
    objective_seconds: int  # of training, for each of the objectives compared
    every: int  # of the slices to download
    flags: tuple[str, ...] = ()
    relative_cost: float = 1.0
    table_only: bool = False  # the paper's four networks at equal steps, and none of the studies


def _steps(main: tuple[int, ...], studies: tuple[int, ...]) -> dict[str, int]:
    names = ("unet_min", "lpd_min", "best", "unet_max", "lpd_max")
    steps = dict(zip(names, main, strict=True))
    steps |= {f"studies/{name}": count for name, count in zip(names[:3], studies, strict=True)}
    return steps | {"unet_supervised": steps["unet_min"], "lpd_supervised": steps["lpd_min"]}


PAPERS_NETWORKS = ("unet_min", "lpd_min", "unet_max", "lpd_max")
MORE_SEEDS = (1, 2)  # of the two small networks
BUDGETS = {
    "table": StudyBudget(
        dict.fromkeys(PAPERS_NETWORKS, 1000), objective_seconds=0, every=50, table_only=True
    ),
    "paper": StudyBudget(_steps((50_000,) * 5, (50_000,) * 3), objective_seconds=1800, every=1),
    "cpu": StudyBudget(_steps((1500, 700, 3000, 150, 50), (400, 150, 160)), objective_seconds=50, every=50),
    "smoke": StudyBudget(
        _steps((60, 30, 60, 10, 4), (10, 6, 10)),
        objective_seconds=2,
        every=125,
        flags=("--data.image_size=48", "--data.detectors=96"),
        relative_cost=0.12,
    ),
}
# Seconds on one core for a training step, and for a test of 17 slices. They only serve to estimate.
COSTS = {
    "unet_min": (0.1, 10), "unet_max": (3, 80), "lpd_min": (0.6, 25), "lpd_max": (7, 200),
    "unet_supervised": (0.1, 5), "lpd_supervised": (0.8, 12), "best": (0.5, 20),
    "fbp": (0, 10), "fbp_tuned": (0, 12), "tv": (0, 20), "tv_u": (0, 120), "tv_i": (0, 20),
}  # fmt: skip


class Job(NamedTuple):
    """One run. It trains if it has steps or a time limit, and is then tested."""

    folder: str
    config: str
    flags: tuple[str, ...] = ()
    steps: int = 0
    seconds: int = 0
    after: str | None = None  # a job whose results it uses

    @property
    def trains(self) -> bool:
        return bool(self.steps or self.seconds)

    def core_seconds(self, budget: StudyBudget) -> float:
        step, test = COSTS[self.config]
        return (self.steps * step + test) * budget.relative_cost + self.seconds + 3


@dataclass
class PlannedStudy:
    name: str
    title: str
    note: str
    rows: dict[str, Job] = field(default_factory=dict)
    curves: bool = False


def main_jobs(budget: StudyBudget) -> list[Job]:
    if budget.table_only:
        return [Job(name, name, steps=budget.steps.get(name, 0)) for name in ("fbp", "tv", *PAPERS_NETWORKS)]
    learned = (*PAPERS_NETWORKS, "unet_supervised", "lpd_supervised", "best")
    return [
        *(Job(name, name) for name in ("fbp", "fbp_tuned", "tv", "tv_u")),
        Job("tv_i", "tv_i", after="tv_u"),
        *(Job(name, name, steps=budget.steps[name]) for name in learned),
        Job("best_supervised", "best", (_objective("Supervised"),), budget.steps["best"]),
    ]


def studies(budget: StudyBudget) -> list[PlannedStudy]:
    if budget.table_only:
        return list(_papers_claims(budget))
    return [*_papers_questions(budget), _objectives(budget), _ablation(budget), _robustness()]


def _papers_claims(budget: StudyBudget) -> Iterator[PlannedStudy]:
    jobs = {name: Job(name, name, steps=steps) for name, steps in budget.steps.items()}
    for claim, other in (
        ("lpd_min", "unet_min"),
        ("lpd_max", "unet_max"),
        ("unet_max", "unet_min"),
        ("lpd_max", "lpd_min"),
    ):
        rows = {other: jobs[other], claim: jobs[claim]}
        yield PlannedStudy(
            f"{claim}_{other}", f"{claim} against {other}", "At equal steps, slice by slice.", rows
        )
    late = {}
    for name in PAPERS_NETWORKS:
        late[f"{name}, in each split"] = jobs[name]
        flags = ("--model.late_relu=true",)
        late[f"{name}, after the mean"] = Job(f"studies/{name}_late_relu", name, flags, after=name)
    yield PlannedStudy("late_relu", "Where the ReLU stands", "The same weights, applied in two ways.", late)
    seeded = {
        f"{name}, seed {seed}": jobs[name]._replace(
            folder=f"studies/{name}_seed{seed}", flags=(f"--seed_everything={seed}",)
        )
        if seed
        else jobs[name]
        for name in PAPERS_NETWORKS[:2]
        for seed in (0, *MORE_SEEDS)
    }
    yield PlannedStudy(
        "seeds", "Seeds", "The same scans, with other first weights and another order.", seeded
    )


def _papers_questions(budget: StudyBudget) -> Iterator[PlannedStudy]:
    def variants(changes: Changes, configs: tuple[str, ...] = ("unet_min", "lpd_min")) -> dict[str, Job]:
        return {
            f"{config}, {label}": _variant(budget, config, label if flags else "", flags)
            for config in configs
            for label, flags in changes.items()
        }

    no_relu = ("--model.network.final_relu=false", "--model.nonnegative=false")
    yield PlannedStudy(
        "relu",
        "The final ReLU",
        "Without it, the output may be negative in training and at inference.",
        variants({"with ReLU": (), "without ReLU": no_relu}),
        curves=True,
    )
    yield PlannedStudy(
        "splits",
        "Splits",
        "Sets of views seen : sets held out.",
        variants({"3:1": ()} | {split: (f"--data.split={split}",) for split in ("1:1", "7:1", "1:3", "2:2")}),
    )
    yield PlannedStudy(
        "views",
        "Fewer views",
        "Trained and tested on scans with this many views, and the same noise in each.",
        variants({"512 views": ()} | {f"{views} views": (f"--data.views={views}",) for views in (128, 64)}),
    )
    per_split = "--model.network=n2i.networks.PerSplitPrimalDual"
    separate: Changes = {
        f"a {side} per split": (per_split, f"--model.network.separate={side}") for side in ("dual", "primal")
    }
    yield PlannedStudy(
        "per_split",
        "One network per split",
        "The paper's two proposals: each set of views seen has its own dual, or primal, networks.",
        variants({"shared": (), **separate}, configs=("lpd_min",)),
    )


def _objectives(budget: StudyBudget) -> PlannedStudy:
    interleaved = "--data.scattered=false"
    objectives = {
        "Rescan": (),
        "HeldOutViews": (),
        "Noise2Inverse": (interleaved,),
        "Sparse2Inverse": (interleaved,),
        "Noisier2Inverse": (),
        "Equivariance2Inverse 0.01": ("--model.objective.equivariance=0.01",),
        "Equivariance2Inverse 0.1": ("--model.objective.equivariance=0.1",),
        "Supervised": (),
    }
    seconds, rows = budget.objective_seconds, {}
    for label, flags in objectives.items():
        flags = (*ON_VALIDATION, _objective(label.split()[0]), *flags)
        rows[label] = Job(f"studies/{_slug(label)}", "best", flags, seconds=seconds)
    for name in ("Rescan", "HeldOutViews"):
        rows[f"{name}, 4 times as long"] = rows[name]._replace(
            folder=f"studies/best_{name.lower()}", seconds=4 * seconds
        )
    note = f"The best network and optimiser, for {seconds} s each. Validation slices, in one pass."
    return PlannedStudy("objectives", "Objectives", note, rows)


def _ablation(budget: StudyBudget) -> PlannedStudy:
    changes = {
        "the recipe": (),
        "Adam for Muon": ("--model.optimizer=adam", "--model.learning_rate=0.002"),
        "no augmentation": ("--model.augment=false",),
        "interleaved sets": ("--data.scattered=false",),
        "one iteration": ("--model.network.iterations=1",),
        "exact FBP weighting": ("--model.weighting=exact",),
    }
    rows = {
        label: _variant(budget, "best", label, (*ON_VALIDATION, *flags)) for label, flags in changes.items()
    }
    averaged = (*ON_VALIDATION, "--model.symmetries=8")
    rows["averaged over 8 turns and mirrors"] = Job(
        "studies/best_averaged", "best", averaged, after=rows["the recipe"].folder
    )
    return PlannedStudy(
        "ablation", "The recipe", "One change at a time, at equal steps. Validation slices.", rows
    )


def _robustness() -> PlannedStudy:
    narrow = ("--data.source_distance=20", "--data.detector_distance=10", "--data.detector_width=4.4")
    changes = {
        "half the noise": ("--data.noise=0.025",),
        "twice the noise": ("--data.noise=0.1",),
        "128 views": ("--data.views=128",),
        "a narrow fan": narrow,
    }
    rows = {
        label: Job(f"studies/{_slug(f'best {label}')}", "best", flags, after="best")
        for label, flags in changes.items()
    }
    return PlannedStudy(
        "robustness",
        "Other scans",
        "The weights of the best recipe, unchanged.",
        {"as trained": Job("best", "best")} | rows,
    )


ON_VALIDATION = ("--data.test_on=validation", "--model.symmetries=1")


def _variant(budget: StudyBudget, config: str, label: str, flags: tuple[str, ...]) -> Job:
    return Job(f"studies/{_slug(f'{config} {label}')}", config, flags, budget.steps[f"studies/{config}"])


def _objective(name: str) -> str:
    return f"--model.objective=n2i.objectives.{name}"


def _slug(text: str) -> str:
    return "_".join(text.lower().replace(":", "to").split())
