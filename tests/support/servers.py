"""Sites with servers, in round numbers."""

from thinkwatt.routing.task import Task

# 1,000 tokens take 10 s, and 1 s more for each task in the batch. They add 100 J to the server's power.
MODEL = """
[[models]]
name = "{name}"
seconds_per_token = 0.01
seconds_per_token_per_task = 0.001
joules_per_token = {joules}
"""


def servers(model, count, places=8, busy_w=400, idle_w=100, more=""):
    return "".join(
        f'[[servers]]\nname = "{model}{number}"\nmodel = "{model}"\nmax_concurrent = {places}\n'
        f"busy_w = {busy_w}\nidle_w = {idle_w}\n{more}\n"
        for number in range(1, count + 1)
    )


def gpu_site(count=2, places=8, site="", more=""):
    """Servers m1, m2, … of the model m, with no margins."""
    head = f"[site]\nstart_margin = 0\nstart_margin_s = 0\n{site}\n"
    return head + MODEL.format(name="m", joules=0.1) + servers("m", count, places, more=more)


def pinned(deadline_s=600, max_tokens=1000, model="m", **fields):
    return Task(None, deadline_s, 1.0, model=model, max_tokens=max_tokens, **fields)


def pinned_body(deadline_s=600, **fields):
    return {"model": "m", "max_tokens": 1000, "deadline_s": deadline_s, **fields}


def batches(core):
    return [server.running for server in core.site.fleet.servers.values()]


def wanted(core):
    return [server.state.wanted for server in core.site.fleet.servers.values()]
