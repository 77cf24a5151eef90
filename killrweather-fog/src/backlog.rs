//! The readings that are taken but not yet settled: acknowledged, or refused for good.
//!
//! They wait in lanes. A station always uses the same lane and a lane has one sender, so a station's
//! readings arrive in order, and the lanes bound the connections however many stations there are.

use std::collections::VecDeque;
use std::sync::Mutex;

use anyhow::Result;
use tokio::sync::{Notify, watch};

use crate::lock;
use crate::reading::Reading;
use crate::spool::Spool;

/// Settled readings that the spool may keep between tidyings, beyond as many as wait.
const SPOOL_SLACK: usize = 50_000;

pub struct Backlog {
    lanes: Vec<Lane>,
    waiting: watch::Sender<usize>,
    /// Held from an append until its readings are in their lanes, so that a rewrite misses none.
    spool: Mutex<Option<Spool>>,
}

#[derive(Default)]
struct Lane {
    queue: Mutex<VecDeque<Reading>>,
    filled: Notify,
}

impl Backlog {
    /// `recovered` is what the spool already holds.
    pub fn new(lanes: usize, spool: Option<Spool>, recovered: Vec<Reading>) -> Self {
        let lanes = (0..lanes).map(|_| Lane::default()).collect();
        let backlog = Self { lanes, waiting: watch::Sender::new(0), spool: Mutex::new(spool) };
        backlog.enqueue(&recovered);
        backlog
    }

    pub fn waiting(&self) -> usize {
        *self.waiting.borrow()
    }

    pub async fn until_at_most(&self, count: usize) {
        // The only error is that the sender is gone, and it lives in `self`.
        let _ = self.waiting.subscribe().wait_for(|&waiting| waiting <= count).await;
    }

    /// Blocks while the spool syncs.
    pub fn add(&self, readings: &[Reading]) -> Result<()> {
        let mut spool = lock(&self.spool);
        if let Some(spool) = spool.as_mut() {
            spool.append(readings)?;
        }
        self.enqueue(readings);
        // Here as well as on a timer, so that the file is bounded at any rate of readings.
        self.rewrite(&mut spool, |waiting| 2 * waiting + SPOOL_SLACK)
    }

    fn enqueue(&self, readings: &[Reading]) {
        self.waiting.send_modify(|waiting| *waiting += readings.len());
        for report in readings.chunk_by(|a, b| a.station == b.station) {
            let lane = &self.lanes[report[0].station as usize % self.lanes.len()];
            lock(&lane.queue).extend(report);
            lane.filled.notify_one();
        }
    }

    /// Waits for a lane's oldest readings, and leaves them in it. They are all history or all live,
    /// and `most` is told which.
    pub async fn oldest(&self, lane: usize, most: impl Fn(bool) -> usize) -> Vec<Reading> {
        let lane = &self.lanes[lane];
        loop {
            {
                let queue = lock(&lane.queue);
                if let Some(&Reading { is_history, .. }) = queue.front() {
                    let alike = queue.iter().take_while(|reading| reading.is_history == is_history);
                    return alike.take(most(is_history)).copied().collect();
                }
            }
            lane.filled.notified().await;
        }
    }

    /// Forgets those of a lane's `count` oldest readings that are settled. The others keep their turn.
    pub fn settle(&self, lane: usize, count: usize, is_settled: impl Fn(&Reading) -> bool) {
        let mut queue = lock(&self.lanes[lane].queue);
        let kept: Vec<Reading> = queue.drain(..count).filter(|reading| !is_settled(reading)).collect();
        kept.iter().rev().for_each(|reading| queue.push_front(*reading));
        drop(queue);
        self.waiting.send_modify(|waiting| *waiting -= count - kept.len());
    }

    /// Clears settled readings out of the spool once they are most of it, so that rewriting never
    /// costs more than appending did.
    pub fn tidy_spool(&self) -> Result<()> {
        self.rewrite(&mut lock(&self.spool), |waiting| 2 * waiting)
    }

    /// Leaves just the waiting readings in the spool.
    pub fn finish_spool(&self) -> Result<()> {
        self.rewrite(&mut lock(&self.spool), |waiting| waiting)
    }

    fn rewrite(&self, spool: &mut Option<Spool>, most_records: fn(usize) -> usize) -> Result<()> {
        let Some(spool) = spool.as_mut().filter(|spool| spool.records() > most_records(self.waiting())) else {
            return Ok(());
        };
        let mut waiting = Vec::with_capacity(self.waiting());
        for lane in &self.lanes {
            waiting.extend(lock(&lane.queue).iter());
        }
        spool.replace(&waiting)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::reading::Sensor;

    #[test]
    fn a_stuck_lane_does_not_let_the_spool_grow() {
        let folder = tempfile::tempdir().unwrap();
        let reading = |station, time| Reading { station, time, sensor: Sensor::Humidity, tenths: 0, is_history: false };
        let backlog = Backlog::new(2, Some(Spool::open(folder.path()).unwrap().0), Vec::new());
        for round in 0..12 {
            backlog.add(&[reading(1, round)]).unwrap();
            backlog.add(&vec![reading(2, round); SPOOL_SLACK / 2]).unwrap();
            backlog.settle(0, SPOOL_SLACK / 2, |_| true);
            assert!(lock(&backlog.spool).as_ref().unwrap().records() < 3 * SPOOL_SLACK);
        }
        backlog.tidy_spool().unwrap();
        drop(backlog);
        let stuck: Vec<Reading> = (0..12).map(|round| reading(1, round)).collect();
        assert_eq!(Spool::open(folder.path()).unwrap().1.readings, stuck);
    }
}
