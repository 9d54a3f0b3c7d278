"""Spark with Delta, on loopback. ALLUVIUM_SPARK_JARS is the folder that scripts/spark.sh filled."""

import os
import sys
from pathlib import Path

import pyspark
from pyspark.sql import SparkSession

EXECUTORS = 2
QUICK_START = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"


def session(master: str, folder: Path):
    # A local cluster works in SPARK_HOME/work, so it gets a home of its own.
    home = folder / "home"
    home.mkdir()
    for part in ["bin", "jars", "python"]:
        (home / part).symlink_to(Path(pyspark.__file__).parent / part)
    os.environ.update(
        SPARK_HOME=str(home),
        SPARK_SCALA_VERSION="2.13",
        SPARK_LOCAL_IP="127.0.0.1",
        SPARK_LOCAL_HOSTNAME="127.0.0.1",
        PYSPARK_PYTHON=sys.executable,
    )
    jars = f"{Path(os.environ['ALLUVIUM_SPARK_JARS']).resolve()}/*"
    settings = {
        "spark.master": master,
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.extraClassPath": jars,
        "spark.executor.extraClassPath": jars,
        "spark.driver.extraJavaOptions": QUICK_START,
        "spark.executor.extraJavaOptions": QUICK_START,
        "spark.local.dir": str(folder / "local"),
        "spark.master.rest.enabled": "false",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.task.maxFailures": 1,
        "spark.locality.wait": 0,
        "spark.scheduler.minRegisteredResourcesRatio": 1,
        "spark.cores.max": EXECUTORS,
        "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
        "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
        "spark.sql.warehouse.dir": str(folder / "warehouse"),
        # Not UTC, so that a shifted time shows.
        "spark.sql.session.timeZone": "America/Los_Angeles",
        "spark.sql.shuffle.partitions": EXECUTORS,
        "spark.databricks.delta.snapshotPartitions": 1,
    }
    spark = SparkSession.builder.config(map=settings).getOrCreate()
    spark.sparkContext.setLogLevel("OFF")
    return spark
