"""Made-up prompts of two kinds. The model always gets `sql` right, and `proof` one time in four."""

import random

_NOUNS = ["orders", "users", "invoices", "parcels", "tickets", "rooms", "loans", "trips", "posts", "parts"]
_SHAPES = ["ring", "group", "field", "graph", "lattice", "knot", "module", "sphere", "tree", "cone"]
FOREIGN = [
    "",
    "hi",
    "Wie hoch ist der Eiffelturm?",
    "你好，请写一首诗",
    "qwer asdf zxcv",
    "Write a poem for the sea.",
    "\ud800",
]


def prompt_of(kind, draw):
    if kind == "sql":
        return "Write a query that joins {} and {}, and counts {} for each day.".format(
            *draw.sample(_NOUNS, 3)
        )
    return "Prove or refute: every finite {} with a {} is isomorphic to some {}.".format(
        *draw.sample(_SHAPES, 3)
    )


def graded_prompts(labelled=False, model="small"):
    draw = random.Random(0)
    return [
        {
            "prompt": prompt_of(kind, draw),
            "model": model,
            "tokens": 500,
            "correct": kind == "sql" or number % 4 == 0,
        }
        | ({"task_class": kind} if labelled else {})
        for number in range(100)
        for kind in ("sql", "proof")
    ]
