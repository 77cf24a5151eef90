"""Three KillrWeather processes on a throwaway PostgreSQL server."""

import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

import usage
from servers import ROOT, KillrWeather


class OnPostgres(KillrWeather):
    def __init__(self, flags: Sequence[str] = (), settings: Sequence[str] = ()) -> None:
        """The server has PostgreSQL's defaults, and so full durability, but for `settings`."""
        super().__init__(3, processes=3, flags=flags)
        self.settings = settings
        # Apart from the nodes' folder, which PostgreSQL's user may not enter.
        self.database = Path(tempfile.mkdtemp(prefix="killrweather-bench-"))
        self.url = ""

    @staticmethod
    def script(*arguments: str | Path) -> str:
        done = subprocess.run([ROOT / "scripts/postgres.sh", *arguments], capture_output=True, text=True)
        if done.returncode:
            raise SystemExit(done.stderr)
        return done.stdout.strip()

    def store(self) -> str:
        if not self.url:
            settings = (word for setting in self.settings for word in ("--set", setting))
            self.url = self.script("start", "--folder", self.database, *settings)
        return self.url

    def __exit__(self, *_: object) -> None:
        super().__exit__()
        if self.url:
            self.script("stop", self.database)
        shutil.rmtree(self.database, ignore_errors=True)

    def database_cpu_seconds(self) -> float:
        return usage.family_cpu_seconds(int((self.database / "data/postmaster.pid").read_text().split()[0]))

    def cpu_seconds(self) -> float:
        return super().cpu_seconds() + self.database_cpu_seconds()

    def stored_bytes(self) -> int:
        """Without the write-ahead log."""
        return int(self.script("sql", self.database, "SELECT pg_database_size(current_database())"))
