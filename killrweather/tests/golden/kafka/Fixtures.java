// Writes fetch-reply.bin with Apache's own classes: a Fetch reply of version 10, after its length.
//
//     java -cp 'JARS/*' Fixtures.java
//
// JARS holds kafka-clients 4.3.0, lz4-java, snappy-java, zstd-jni and slf4j-api.
// The message at offset N has the key "a" and the value {"time":N,"humidity":50}.

import java.nio.ByteBuffer;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.List;
import org.apache.kafka.common.compress.Compression;
import org.apache.kafka.common.header.Header;
import org.apache.kafka.common.header.internals.RecordHeader;
import org.apache.kafka.common.message.FetchResponseData;
import org.apache.kafka.common.protocol.MessageUtil;
import org.apache.kafka.common.record.TimestampType;
import org.apache.kafka.common.record.internal.*;

public class Fixtures {
    static final ByteBuffer log = ByteBuffer.allocate(1 << 20);
    static final byte[] KEY = "a".getBytes();
    static final long NO_PRODUCER = -1;

    static byte[] value(long offset, int padding) {
        return ("{\"time\":" + offset + ",\"humidity\":50}" + " ".repeat(padding)).getBytes();
    }

    static MemoryRecordsBuilder batch(long offset, Compression compression, long producer) {
        boolean transactional = producer != NO_PRODUCER;
        short epoch = (short) (transactional ? 0 : -1);
        return MemoryRecords.builder(ByteBuffer.allocate(1024), (byte) 2, compression, TimestampType.CREATE_TIME,
                offset, -1, producer, epoch, epoch, transactional, 0);
    }

    static void messages(long first, int count, Compression compression, long producer, int padding) {
        var batch = batch(first, compression, producer);
        for (long offset = first; offset < first + count; offset++) {
            batch.append(0, KEY, value(offset, padding));
        }
        log.put(batch.build().buffer());
    }

    static void transactional(long first, int count, long producer) {
        messages(first, count, Compression.NONE, producer, 0);
    }

    static void marker(long offset, long producer, ControlRecordType type) {
        var marker = new EndTransactionMarker(type, 0);
        log.put(MemoryRecords.withEndTransactionMarker(offset, 0, 0, producer, (short) 0, marker).buffer());
    }

    static FetchResponseData.AbortedTransaction aborted(long producer, long firstOffset) {
        return new FetchResponseData.AbortedTransaction().setProducerId(producer).setFirstOffset(firstOffset);
    }

    public static void main(String[] arguments) throws Exception {
        // 0 to 9: each compression. The padding makes several blocks.
        messages(0, 2, Compression.NONE, NO_PRODUCER, 0);
        messages(2, 2, Compression.gzip().build(), NO_PRODUCER, 40_000);
        messages(4, 2, Compression.snappy().build(), NO_PRODUCER, 20_000);
        messages(6, 2, Compression.lz4().build(), NO_PRODUCER, 40_000);
        messages(8, 2, Compression.zstd().build(), NO_PRODUCER, 40_000);

        // 10 to 18: producer 1 commits, then aborts around producer 2's commit, then commits again.
        transactional(10, 2, 1);
        marker(12, 1, ControlRecordType.COMMIT);
        transactional(13, 1, 1);
        transactional(14, 1, 2);
        marker(15, 2, ControlRecordType.COMMIT);
        marker(16, 1, ControlRecordType.ABORT);
        transactional(17, 1, 1);
        marker(18, 1, ControlRecordType.COMMIT);

        // Compaction has removed 19, the end of the batch 20 to 23, and all of the batch 24 to 26 but its header.
        var shortened = batch(20, Compression.NONE, NO_PRODUCER);
        shortened.append(0, KEY, value(20, 0));
        shortened.overrideLastOffset(23);
        log.put(shortened.build().buffer());
        DefaultRecordBatch.writeEmptyHeader(log, (byte) 2, 3, (short) 0, 0, 24, 26, 0, TimestampType.CREATE_TIME, 0,
                false, false);

        // 27 to 30: a null header, the greatest timestamp, a tombstone with no timestamp, and no key.
        var odd = batch(27, Compression.NONE, NO_PRODUCER);
        odd.append(0, KEY, value(27, 0), new Header[] {new RecordHeader("trace", (byte[]) null)});
        odd.append(Long.MAX_VALUE, KEY, value(28, 0));
        odd.append(RecordBatch.NO_TIMESTAMP, KEY, (byte[]) null);
        odd.append(0, (byte[]) null, value(30, 0));
        log.put(odd.build().buffer());

        // The log ends in an aborted transaction.
        transactional(31, 1, 2);
        marker(32, 2, ControlRecordType.ABORT);

        var partition = new FetchResponseData.PartitionData().setHighWatermark(33).setLastStableOffset(33)
                .setLogStartOffset(0).setAbortedTransactions(List.of(aborted(2, 31), aborted(1, 13)))
                .setRecords(MemoryRecords.readableRecords(log.flip()));
        var topic = new FetchResponseData.FetchableTopicResponse().setTopic("readings").setPartitions(List.of(partition));
        var reply = MessageUtil.toByteBufferAccessor(new FetchResponseData().setResponses(List.of(topic)), (short) 10);
        int correlationId = 0;
        var bytes = ByteBuffer.allocate(4 + reply.remaining()).putInt(correlationId).put(reply.buffer());
        Files.write(Path.of("fetch-reply.bin"), bytes.array());
    }
}
