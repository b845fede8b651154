//! What clients do, and what must hold of it.
//!
//! An increment raises a counter and its mirror by one, and records its own number at the new
//! count. So the order of all commits can be read from the facts.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::time::Duration;

use fastrand::Rng;
use kc3_facts::{Database, Error, Result, Transaction};
use kc3_lang::Value;
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

const COUNTERS: usize = 3;
const COUNT: i64 = -1;
const MIRROR: i64 = -2;
const RECORD: i64 = -3;
/// The facts that make an increment large enough to be staged.
const BALLAST: i64 = 90;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fate {
    /// It made the count this.
    Made(i64),
    NotMade,
    Unknown,
}

#[derive(Default)]
struct State {
    /// The highest count of each counter that anyone has seen.
    seen: [i64; COUNTERS],
    /// By their numbers: the counter, whether it has ballast, and the fate.
    increments: Vec<(usize, bool, Fate)>,
    violation: Option<String>,
}

#[derive(Default)]
pub struct History(Mutex<State>);

fn ints(terms: [i64; 3]) -> [Value; 3] {
    terms.map(Value::from)
}

async fn read(tx: &mut Transaction, subject: i64, predicate: i64) -> Result<i64> {
    poll_fn(|cx| tx.poll_ready(cx)).await?;
    let found = tx.first([Some(&subject.into()), Some(&predicate.into()), None])?;
    Ok(found.and_then(|fact| fact.object().as_int()).unwrap_or(0))
}

async fn commit(tx: &mut Transaction) -> Result<()> {
    poll_fn(|cx| tx.poll_commit(cx)).await
}

impl History {
    pub fn violate(&self, text: String) {
        self.0.lock().violation.get_or_insert(text);
    }

    pub fn violation(&self) -> Option<String> {
        self.0.lock().violation.clone()
    }

    /// The acknowledged increments, and a digest of all that clients were told.
    pub fn summary(&self) -> (u64, u64) {
        let fates = self.0.lock().increments.iter().map(|it| it.2).collect::<Vec<_>>();
        let code = |fate: &Fate| match fate {
            Fate::Made(count) => 2 + *count as u64,
            other => u64::from(*other == Fate::Unknown),
        };
        let digest =
            fates.iter().map(code).fold(0u64, |sum, code| sum.wrapping_mul(1_000_003) ^ code);
        (fates.iter().filter(|fate| matches!(fate, Fate::Made(_))).count() as u64, digest)
    }

    fn see(&self, counter: usize, count: i64) {
        let seen = &mut self.0.lock().seen[counter];
        *seen = count.max(*seen);
    }

    /// Reads a counter and, after a pause, its mirror.
    async fn audit(
        &self,
        tx: &mut Transaction,
        counter: usize,
        least: i64,
        pause: Duration,
    ) -> Result<i64> {
        let count = read(tx, counter as i64, COUNT).await?;
        if count < least {
            self.violate(format!(
                "a stale read: counter {counter} is {count}, after {least} was seen"
            ));
        }
        self.see(counter, count);
        sleep(pause).await;
        let mirror = read(tx, counter as i64 + 10, MIRROR).await?;
        if mirror != count {
            self.violate(format!(
                "a torn read: counter {counter} is {count}, and its mirror {mirror}"
            ));
        }
        Ok(count)
    }

    pub async fn audit_all(&self, db: &Database) {
        let (seen, mut tx) = (self.0.lock().seen, db.begin(Value::VOID));
        for (counter, least) in seen.into_iter().enumerate() {
            if self.audit(&mut tx, counter, least, Duration::ZERO).await.is_err() {
                return;
            }
        }
    }

    /// Runs one transaction of a random kind. True if it ended well.
    pub async fn act(&self, db: &Database, random: &mut Rng) -> bool {
        let (counter, mut tx) = (random.usize(0..COUNTERS), db.begin(Value::VOID));
        let least = self.0.lock().seen[counter];
        let (has_lease, is_slow) = (random.u8(0..12) == 0, random.u8(0..8) == 0);
        let pause = Duration::from_millis(random.u64(0..if is_slow { 3000 } else { 3 }));
        let pause = if has_lease { pause } else { pause / 20 };
        if has_lease && poll_fn(|cx| tx.poll_irrevocable(cx)).await.is_err() {
            return false;
        }
        match self.audit(&mut tx, counter, least, pause).await {
            Ok(_) if random.u8(0..4) == 0 => commit(&mut tx).await.is_ok(),
            Ok(count) => self.increment(db, tx, (counter, count + 1), random).await,
            Err(_) => false,
        }
    }

    async fn increment(
        &self,
        db: &Database,
        mut tx: Transaction,
        (counter, count): (usize, i64),
        random: &mut Rng,
    ) -> bool {
        let has_ballast = random.u8(0..10) == 0;
        let number = {
            let increments = &mut self.0.lock().increments;
            increments.push((counter, has_ballast, Fate::Unknown));
            increments.len() - 1
        };
        let (subject, own) = (counter as i64, 1000 + number as i64);
        let write = |tx: &mut Transaction| {
            tx.replace(ints([subject, COUNT, count]))?;
            tx.replace(ints([subject + 10, MIRROR, count]))?;
            tx.add(ints([own, RECORD, count]))?;
            (0..BALLAST * i64::from(has_ballast)).try_for_each(|n| tx.add(ints([own, n, n])))
        };
        write(&mut tx).expect("integers can be stored");
        let is_killed = random.u8(0..6) == 0;
        let patience = Duration::from_millis(if is_killed { random.u64(0..8) } else { 600_000 });
        let (mut was_absent, gate) = (false, tx.gate());
        let outcome = match timeout(patience, commit(&mut tx)).await {
            Ok(outcome) => outcome,
            Err(_) => {
                poll_fn(|cx| gate.poll_close(cx)).await;
                was_absent = matches!(read(&mut db.begin(Value::VOID), own, RECORD).await, Ok(0));
                commit(&mut tx).await
            }
        };
        self.0.lock().increments[number].2 = match outcome {
            Ok(()) => Fate::Made(count),
            Err(Error::Unknown(_)) => Fate::Unknown,
            Err(_) => Fate::NotMade,
        };
        if outcome.is_ok() {
            self.see(counter, count);
            if was_absent {
                self.violate(format!("increment {number} was made after it had been withdrawn"));
            }
        }
        outcome.is_ok()
    }

    /// Checks facts that are to hold every increment acknowledged so far.
    pub fn check(&self, db: &Database) -> Result<(), String> {
        let (state, facts) = (self.0.lock(), db.snapshot());
        let objects = |subject: i64, predicate: Option<i64>| -> Vec<i64> {
            let matches =
                facts.matches([Some(&subject.into()), predicate.map(Value::from).as_ref(), None]);
            matches.filter_map(|fact| fact.object().as_int()).collect()
        };
        let mut places: BTreeMap<(usize, i64), usize> = BTreeMap::new();
        for (number, (counter, has_ballast, fate)) in state.increments.iter().enumerate() {
            let own = 1000 + number as i64;
            let (count, all) = (objects(own, Some(RECORD)).first().copied(), objects(own, None));
            let fits = match fate {
                Fate::Made(told) => count == Some(*told),
                Fate::NotMade => count.is_none(),
                Fate::Unknown => true,
            };
            if !fits
                || all.len() as i64 != count.map_or(0, |_| 1 + BALLAST * i64::from(*has_ballast))
            {
                return Err(format!(
                    "increment {number} was {fate:?}, and has {} facts with {count:?}",
                    all.len()
                ));
            }
            if let Some(other) = count.and_then(|count| places.insert((*counter, count), number)) {
                return Err(format!(
                    "increments {other} and {number} both made counter {counter} {count:?}"
                ));
            }
        }
        for (counter, seen) in state.seen.iter().enumerate() {
            let made = places.keys().filter(|place| place.0 == counter).count() as i64;
            let count = objects(counter as i64, Some(COUNT)).first().copied().unwrap_or(0);
            if count != made || count < *seen {
                return Err(format!(
                    "counter {counter} is {count} after {made} increments, and {seen} was seen"
                ));
            }
        }
        Ok(())
    }
}
