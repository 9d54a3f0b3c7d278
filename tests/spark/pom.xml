<!-- Delta and the Kafka connector for the pyspark of benches/requirements.txt.
     scripts/spark.sh fetches them. -->
<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>
  <groupId>alluvium</groupId>
  <artifactId>test-spark</artifactId>
  <version>0</version>
  <packaging>pom</packaging>
  <properties>
    <spark.version>4.2.0</spark.version>
    <delta.version>4.4.1</delta.version>
    <!-- pyspark has its own versions of these. -->
    <excludeGroupIds>
      com.fasterxml.jackson,com.github.luben,com.google.code.findbugs,commons-logging,commons-pool,
      io.airlift,org.apache.hadoop,org.apache.logging.log4j,org.apache.parquet,org.roaringbitmap,
      org.scala-lang,org.slf4j,org.xerial.snappy,at.yawk.lz4
    </excludeGroupIds>
  </properties>
  <dependencies>
    <dependency>
      <groupId>io.delta</groupId>
      <artifactId>delta-spark_4.2_2.13</artifactId>
      <version>${delta.version}</version>
    </dependency>
    <dependency>
      <groupId>org.apache.spark</groupId>
      <artifactId>spark-sql-kafka-0-10_2.13</artifactId>
      <version>${spark.version}</version>
    </dependency>
  </dependencies>
</project>
