"""A real PostgreSQL on loopback."""

import glob
import os
import shutil
import signal
import subprocess
import tempfile
import time
from contextlib import contextmanager

import sqlalchemy as sa

from tests.harness import free_port, missing, running


@contextmanager
def started():
    initdb = max(glob.glob("/usr/lib/postgresql/*/bin/initdb"), default=None) or shutil.which(
        "initdb"
    )
    programs = os.path.dirname(initdb or missing("PostgreSQL is not installed"))
    account = {"user": "nobody"} if os.geteuid() == 0 else {}  # it refuses to run as root
    with tempfile.TemporaryDirectory() as folder:
        if account:
            shutil.chown(folder, **account)
        options = {
            **account,
            "cwd": folder,
            "stdout": subprocess.DEVNULL,
            "stderr": subprocess.DEVNULL,
        }
        subprocess.run(
            [
                f"{programs}/initdb",
                "-D",
                "data",
                "-U",
                "test",
                "-A",
                "trust",
                "-E",
                "UTF8",
                "--no-sync",
                "--locale=C",
            ],
            check=True,
            **options,
        )
        port = free_port()
        with running(
            [f"{programs}/postgres", "-D", "data", "-p", port, "-h", "127.0.0.1", "-k", "", "-F"],
            port,
            **options,
        ) as process:
            engine = sa.create_engine(f"postgresql+psycopg://test@127.0.0.1:{port}/postgres")
            for _ in range(600):
                try:
                    with engine.begin() as db:
                        db.execute(
                            sa.text(
                                "CREATE COLLATION nocase (provider = icu, locale = 'und-u-ks-level2', deterministic = false)"
                            )
                        )
                        db.execute(sa.text("CREATE EXTENSION citext"))
                    break
                except sa.exc.OperationalError:  # it listens before it is ready
                    time.sleep(0.05)
            yield engine
            engine.dispose()
            process.send_signal(signal.SIGINT)
