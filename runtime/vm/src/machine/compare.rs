//! Comparing and hashing values of any size. What would take long leaves the worker.

use super::instruction::Operand;
use super::operate::compute;
use super::{Context, LONG_WORK, Machine, Outcome, Stop, access, hashing_work, pattern};
use kc3_lang::Value;
use kc3_lang::bytecode::{Pattern, Reg};
use std::cell::Cell;
use std::cmp::Ordering;

/// Gives what `choose` makes of the order of two values, which it may take.
pub fn compared(
    cx: &mut Context<'_, '_>,
    operands: &mut [Value],
    choose: fn(Ordering, [Value; 2]) -> Value,
) -> Outcome {
    let [a, b] = [0, 1].map(|index| operands[index].take());
    let Some((order, work)) = a.cmp_within(&b, LONG_WORK) else {
        return Err(Stop::future(compute(move || Ok(choose(a.cmp(&b), [a, b])))));
    };
    cx.charge(work / 4);
    Ok(choose(order, [a, b]))
}

impl Machine<'_, '_> {
    pub(super) fn order(&mut self, a: Reg, b: Operand<'_>) -> Result<Ordering, Stop> {
        let from_job = |order: Outcome| order.map(|order| order.cmp(&0.into()));
        if let Some(order) = self.poll_job() {
            return from_job(order);
        }
        if let Some((order, work)) = self.with_operands(a, b, |a, b| a.cmp_within(b, LONG_WORK))? {
            self.cx.charge(work / 4);
            return Ok(order);
        }
        let (a, b) = self.with_operands(a, b, |a, b| (a.clone(), b.clone()))?;
        from_job(self.work(usize::MAX, move || Ok((a.cmp(&b) as i64).into())))
    }

    /// `container[key]`.
    pub(super) fn look_up(&mut self, src: Reg, key: Reg) -> Outcome {
        if let Some(result) = self.poll_job() {
            return Ok(self.cx.state.resolve(result?));
        }
        let key = self.fetch(key, false);
        let cost = hashing_work(&key);
        if cost > LONG_WORK {
            let container = self.operand(Operand::In(src), false)?;
            let found = self.work(cost, move || access::item_of(&container, &key))?;
            return Ok(self.cx.state.resolve(found));
        }
        self.cx.charge(cost / 8);
        if key.as_sym().is_some() {
            self.check_field(src, &key)?;
        }
        Ok(self.path(src, &[key])?)
    }

    /// A map of the keys and values that stand in turn from `first` on.
    pub(super) fn map(&mut self, first: Reg, count: u16) -> Outcome {
        if let Some(result) = self.poll_job() {
            return result;
        }
        let pairs = self.stack[self.cx.base + first.index()..][..count.into()].as_chunks_mut().0;
        let cost: usize = pairs.iter().map(|[key, _]| hashing_work(key)).sum();
        let entries = pairs.iter_mut().map(|[key, value]| (key.take(), value.take()));
        if cost <= LONG_WORK {
            let map = Value::map(entries);
            self.cx.charge(cost / 8);
            return Ok(map);
        }
        let entries: Vec<(Value, Value)> = entries.collect();
        self.work(cost, move || Ok(Value::map(entries)))
    }

    /// Whether `subject` matches, where that takes long comparisons with pinned values. Each is made
    /// on another thread, and then the match starts again.
    pub(super) fn test_slowly(&mut self, pattern: &Pattern, subject: &Value) -> Result<bool, Stop> {
        loop {
            if let Some(verdict) = self.poll_job() {
                let verdict = verdict?;
                self.cx.state.extras().verdicts.push(verdict);
            }
            let verdicts = std::mem::take(&mut self.cx.state.extras().verdicts);
            let open: Cell<Option<[Value; 2]>> = Cell::new(None);
            let decide = |a: &Value, b: &Value| {
                let known = verdicts.iter().find_map(|verdict| match verdict.as_tuple()? {
                    [x, y, equal] if (x.words(), y.words()) == (a.words(), b.words()) => {
                        equal.as_bool()
                    }
                    _ => None,
                });
                open.set(known.is_none().then(|| [a.clone(), b.clone()]));
                known.unwrap_or(false)
            };
            let fits = pattern::matches(
                pattern,
                subject,
                &self.stack[self.cx.base..],
                self.cx.state,
                &decide,
            );
            let Some([a, b]) = open.take() else { return Ok(fits) };
            let extras = self.cx.state.extras();
            extras.verdicts = verdicts;
            extras.job = Some(compute(move || {
                let equal = a == b;
                Ok(Value::tuple([a, b, equal.into()]))
            }));
        }
    }
}
