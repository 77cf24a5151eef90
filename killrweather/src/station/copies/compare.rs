//! The side that is behind outlines its series as checksums, and the other sends the segments that it has otherwise.
//! An outline ends at its own last reading, so after a plain outage exactly the new readings are sent.

use super::{Difference, MAX_BATCH_READINGS, MAX_SEGMENTS, Outline, Packed, Segment, Told};
use crate::sharding::{Failure, Handled};
use crate::station::queries::scan;
use crate::station::reader::Reader;
use crate::station::{Context, Quality, Reply, Station, format};
use crate::weather::{DataType, MAX_VALUES_PER_INSTANT, Point, TimeRange};

/// A segment's checksum costs about as much as 30 compressed readings.
const SEGMENT_READINGS: usize = if cfg!(test) { 4 } else { 1024 };

impl Station {
    pub(super) fn outline(&self, context: &Context<'_>, starts: &[(DataType, i64)]) -> Handled<Reply> {
        let (mut reader, starts) = (self.reader(context.shards(), &self.types(None), Quality::All), starts.to_vec());
        scan(async move {
            let (most, mut outlines) = ((MAX_SEGMENTS / starts.len().max(1)).max(1), Vec::new());
            for (data_type, from) in starts {
                let (mut rest, mut segments) = (TimeRange { from, ..TimeRange::ALL }, Vec::new());
                while segments.len() < most && rest.from < rest.to {
                    let (points, _) = whole_instants(&mut reader, data_type, rest, SEGMENT_READINGS).await?;
                    let segment = points.last().map_or(Segment::REST, |last| segment(&points, last.millis() + 1));
                    rest.from = segment.to;
                    segments.push(segment);
                }
                outlines.push(Outline { data_type, from, segments });
            }
            Ok(Reply::Link(Box::new(Told::Outlines(outlines))))
        })
    }

    pub(super) fn differences(&self, context: &Context<'_>, outlines: &[Outline], limit: usize) -> Handled<Reply> {
        let (mut reader, outlines) =
            (self.reader(context.shards(), &self.types(None), Quality::All), outlines.to_vec());
        scan(async move {
            let (room, mut found) = ((limit.min(MAX_BATCH_READINGS) / outlines.len().max(1)).max(1), Vec::new());
            for outline in &outlines {
                found.push(difference(&mut reader, outline, room).await?);
            }
            Ok(Reply::Link(Box::new(Told::Differences(found))))
        })
    }
}

async fn difference(reader: &mut Reader, outline: &Outline, room: usize) -> Result<Difference, Failure> {
    let (data_type, mut next, mut overlaps, mut points) = (outline.data_type, outline.from, false, Vec::new());
    for theirs in &outline.segments {
        let range = TimeRange { from: next, to: theirs.to };
        if theirs.count > 0 && segment(&reader.points(data_type, range, theirs.count + 1).await?, range.to) == *theirs {
            next = range.to;
            continue;
        }
        overlaps |= theirs.count > 0;
        let own;
        (own, next) = whole_instants(reader, data_type, range, room - points.len()).await?;
        points.extend(own);
        if points.len() >= room {
            break;
        }
    }
    let chunk = if points.is_empty() { Vec::new() } else { format::encode_points(&points) };
    Ok(Difference { readings: Packed { data_type, chunk }, count: points.len(), overlaps, next })
}

/// The first `count` readings of `range` and any further values of the last one's instant, and the time to go on from.
async fn whole_instants(
    reader: &mut Reader,
    data_type: DataType,
    range: TimeRange,
    count: usize,
) -> Result<(Vec<Point>, i64), Failure> {
    let mut points = reader.points(data_type, range, count).await?;
    let Some(from) = points.get(count - 1).map(Point::millis) else { return Ok((points, range.to)) };
    points.truncate(points.partition_point(|point| point.millis() < from));
    points.extend(reader.points(data_type, TimeRange { from, to: from + 1 }, MAX_VALUES_PER_INSTANT).await?);
    Ok((points, from + 1))
}

fn segment(points: &[Point], to: i64) -> Segment {
    let bytes = points.iter().flat_map(|point| [point.millis().to_le_bytes(), point.value.to_le_bytes()]);
    let hash = ring::digest::digest(&ring::digest::SHA256, bytes.collect::<Vec<_>>().as_flattened());
    Segment { to, count: points.len(), checksum: hash.as_ref().first_chunk().copied().unwrap_or_default() }
}
