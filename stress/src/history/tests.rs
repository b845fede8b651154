use super::Operation::{Append, Read, Undone};
use super::Outcome::{Aborted, Committed, Unknown};
use super::*;

fn at_once(outcome: Outcome, operations: &[Operation]) -> Transaction {
    Transaction { outcome, span: (0, 10), operations: operations.to_vec() }
}

fn ok(operations: &[Operation]) -> Transaction {
    at_once(Committed, operations)
}

fn read(key: Key, items: &[Item]) -> Operation {
    Read(key, items.to_vec())
}

fn kinds(mut history: Vec<Transaction>, end: &[Operation], strict: bool) -> Vec<Kind> {
    history.push(Transaction { span: (100, 101), ..ok(end) });
    check(&history, strict).iter().map(|anomaly| anomaly.kind).collect()
}

#[test]
fn a_serial_history_is_clean() {
    let history = vec![
        ok(&[Append(1, 1), Undone(1, 9), read(1, &[1]), Append(1, 2)]),
        at_once(Aborted, &[Append(1, 8)]),
        at_once(Unknown, &[Append(1, 3), Append(2, 3)]),
        at_once(Unknown, &[Append(1, 7)]),
        ok(&[read(1, &[1, 2, 3]), read(2, &[3])]),
    ];
    assert_eq!(kinds(history, &[read(1, &[1, 2, 3]), read(2, &[3])], true), []);
}

#[test]
fn reads_of_what_was_rolled_back() {
    assert_eq!(
        kinds(vec![at_once(Aborted, &[Append(1, 1)])], &[read(1, &[1])], false),
        [Kind::AbortedRead]
    );
    assert_eq!(kinds(vec![ok(&[Undone(1, 1)])], &[read(1, &[1])], false), [Kind::AbortedRead]);
    let glimpsed =
        vec![at_once(Aborted, &[Append(1, 1)]), ok(&[read(1, &[1])]), ok(&[Append(1, 2)])];
    assert!(kinds(glimpsed, &[read(1, &[2])], false).contains(&Kind::AbortedRead));
}

#[test]
fn a_read_in_the_middle_of_a_transaction() {
    let history = vec![ok(&[Append(1, 1), Append(1, 2)]), ok(&[read(1, &[1])])];
    assert_eq!(kinds(history, &[read(1, &[1, 2])], false), [Kind::IntermediateRead]);
}

#[test]
fn invented_and_doubled_items() {
    assert_eq!(kinds(vec![], &[read(1, &[5])], false), [Kind::Garbage]);
    assert_eq!(kinds(vec![ok(&[Append(1, 5)])], &[read(1, &[5, 5])], false), [Kind::Garbage]);
}

#[test]
fn reads_that_disagree_on_the_order() {
    let history = vec![ok(&[Append(1, 1)]), ok(&[Append(1, 2)]), ok(&[read(1, &[2, 1])])];
    assert_eq!(kinds(history, &[read(1, &[1, 2])], false), [Kind::IncompatibleOrder]);
}

#[test]
fn a_transaction_blind_to_its_own_append() {
    assert_eq!(
        kinds(vec![ok(&[Append(1, 1), read(1, &[])])], &[read(1, &[1])], false),
        [Kind::Internal]
    );
}

#[test]
fn lost_and_half_applied_writes() {
    assert_eq!(kinds(vec![ok(&[Append(1, 1)])], &[read(1, &[])], false), [Kind::LostWrite]);
    let half = vec![at_once(Unknown, &[Append(1, 1), Append(2, 1)])];
    assert_eq!(kinds(half, &[read(1, &[1]), read(2, &[])], false), [Kind::LostWrite]);
}

#[test]
fn interleaved_writes() {
    let history = vec![ok(&[Append(1, 1), Append(2, 1)]), ok(&[Append(1, 2), Append(2, 2)])];
    assert_eq!(kinds(history, &[read(1, &[1, 2]), read(2, &[2, 1])], false), [Kind::WriteCycle]);
}

#[test]
fn each_reads_the_other() {
    let history = vec![ok(&[Append(1, 1), read(2, &[2])]), ok(&[Append(2, 2), read(1, &[1])])];
    assert_eq!(kinds(history, &[read(1, &[1]), read(2, &[2])], false), [Kind::InformationCycle]);
}

#[test]
fn a_reader_sees_half_of_a_writer() {
    let history = vec![ok(&[Append(1, 1), Append(2, 1)]), ok(&[read(1, &[]), read(2, &[1])])];
    assert_eq!(kinds(history, &[read(1, &[1]), read(2, &[1])], false), [Kind::ReadSkew]);
}

#[test]
fn write_skew_is_shown_by_its_two_transactions() {
    let end = ok(&[read(1, &[2]), read(2, &[1]), read(3, &[3])]);
    let history = [
        ok(&[Append(3, 3)]),
        ok(&[read(1, &[]), Append(2, 1)]),
        ok(&[read(2, &[]), Append(1, 2)]),
        end,
    ];
    let [anomaly] = &check(&history, false)[..] else { panic!("expected one anomaly") };
    let mut shown: Vec<usize> = anomaly.transactions.iter().map(|(index, _)| *index).collect();
    shown.sort_unstable();
    assert_eq!((anomaly.kind, shown), (Kind::WriteSkew, vec![1, 2]));
    assert!(anomaly.to_string().contains("T1 read key 1 before T2 appended to it"));
}

#[test]
fn a_stale_read_is_serializable_but_not_strictly() {
    let history = vec![ok(&[Append(1, 1)]), Transaction { span: (20, 30), ..ok(&[read(1, &[])]) }];
    assert_eq!(kinds(history.clone(), &[read(1, &[1])], false), []);
    assert_eq!(kinds(history, &[read(1, &[1])], true), [Kind::StaleRead]);
}
