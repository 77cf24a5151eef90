"""Produces with librdkafka: kafka_produce.py BROKER|mock TOPIC PARTITIONER COMPRESSION

It prints the broker's address, then sends each `KEY<tab>VALUE` line of its input. An empty line waits
for the broker to have them all, and is answered with `sent`. With `mock` it runs librdkafka's own broker,
on a free loopback port, which keeps only the last 5 MB of a partition.
"""

import sys

from confluent_kafka import Producer

broker, topic, partitioner, compression = sys.argv[1:]
where = {"test.mock.num.brokers": 1} if broker == "mock" else {"bootstrap.servers": broker}
producer = Producer({**where, "partitioner": partitioner, "compression.type": compression})
(found,) = producer.list_topics(topic, timeout=30).brokers.values()
print(f"{found.host}:{found.port}", flush=True)


def delivered(error, _message):
    assert error is None, error


for line in sys.stdin:
    if line == "\n":
        assert producer.flush(30) == 0
        print("sent", flush=True)
    else:
        key, value = line.rstrip("\n").split("\t")
        producer.produce(topic, value, key or None, on_delivery=delivered)
