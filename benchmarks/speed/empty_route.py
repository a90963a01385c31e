"""The baseline: a FastAPI route with the dispatch route's models and nothing to do."""

import sys

import uvicorn
from fastapi import FastAPI

from thinkwatt.api.requests import TaskRequest
from thinkwatt.api.responses import Decision, decision
from thinkwatt.api.server import tune_garbage_collector
from thinkwatt.config.build import offline_dispatcher
from thinkwatt.config.site_file import SiteFile
from thinkwatt.dispatch.dispatcher import Submission
from thinkwatt.lab.paper_tasks import PAPER_TASKS


def main() -> None:
    record = offline_dispatcher(SiteFile()).quote(Submission("bench-100000", PAPER_TASKS[0], 1.8e9), None)
    answer, app = Decision.model_validate(decision(record)), FastAPI()

    @app.post("/v1/dispatch")
    async def dispatch(task: TaskRequest) -> Decision:
        return answer

    # The service's own tuning, so that the baseline is not the slower for lack of it.
    tune_garbage_collector()
    uvicorn.run(
        app,
        port=int(sys.argv[1]),
        loop="uvloop",
        http="httptools",
        access_log=False,
        proxy_headers=False,
        server_header=False,
    )


if __name__ == "__main__":
    main()
