import shutil
import subprocess
from pathlib import Path

from tests.deploy.files import DASHBOARD_TEXT
from tests.support.parts import missing, program

SCHEMA = Path(__file__).with_name("grafana_schema")
MISTAKES = {
    "dashboard_key": ('"graphTooltip"', '"graphToolTip"'),
    "stat_option": ('"colorMode": "value"', '"colorMode": "values"'),
    "series_style": ('"drawStyle": "line"', '"drawStyle": "lines"'),
    "position": ('"w": 6', '"w": "6"'),
}


def test_the_dashboard_fits_grafanas_published_types_and_mistakes_do_not(tmp_path):
    modules = SCHEMA / "node_modules"
    if not modules.is_dir():
        missing("run `npm install --prefix tests/deploy/grafana_schema`")
    (tmp_path / "node_modules").symlink_to(modules)
    shutil.copy(SCHEMA / "types.ts", tmp_path)
    texts = {"dashboard": DASHBOARD_TEXT}
    texts |= {name: DASHBOARD_TEXT.replace(*change, 1) for name, change in MISTAKES.items()}
    for name, text in texts.items():
        source = f'import type {{ Dashboard }} from "./types";\nconst dashboard: Dashboard = {text};\n'
        (tmp_path / f"{name}.ts").write_text(source, encoding="utf-8")
    flags = "--noEmit --strict --skipLibCheck --lib es2020 --module esnext --moduleResolution bundler"
    command = [program("node"), modules / "typescript/bin/tsc", *flags.split(), *(f"{n}.ts" for n in texts)]
    report = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    faulty = {line.partition(".ts(")[0] for line in report.splitlines() if not line.startswith(" ")}
    assert faulty == MISTAKES.keys(), report
