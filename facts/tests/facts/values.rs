//! Whatever a commit accepts, every reader decodes to an identical value.

use fastrand::Rng;
use kc3_facts::cluster::{Machine, seed_request};
use kc3_lang::Sym;
use kc3_lang::value::Array;

use super::*;

fn generate(leaves: &[Value], random: &mut Rng, depth: u32) -> Value {
    let (kind, count) = (if depth == 0 { 0 } else { random.u8(0..10) }, random.usize(0..4));
    let mut items =
        |count: usize| Vec::from_iter((0..count).map(|_| generate(leaves, random, depth - 1)));
    let keys = ["tv_nsec", "tv_sec", "x"].map(Sym::new);
    match kind {
        0 | 1 => leaves[random.usize(0..leaves.len())].clone(),
        2 => Value::tuple(items(count)),
        3 => Value::list(items(count)),
        4 => Value::list_with_tail(items(count), items(1).remove(0)),
        5 => Value::map(items(count).into_iter().zip(items(count))),
        6 => Value::structure(Sym::new("Time"), keys.into_iter().zip(items(count))),
        7 => Value::structure(Sym::new("Point"), keys.into_iter().rev().zip(items(count))),
        8 => Array {
            item_type: Sym::new("Tag"),
            dimensions: [count, 1].into(),
            items: items(count).into(),
        }
        .into(),
        _ => {
            let dimensions = [1 << random.u32(0..40), count / 3].into();
            Array { item_type: Sym::new("U8"), dimensions, items: Default::default() }.into()
        }
    }
}

#[track_caller]
fn assert_same(found: &Database, expected: &Database) {
    assert_eq!(found.len(), expected.len());
    assert!(
        found
            .matches(ALL)
            .zip(expected.matches(ALL))
            .all(|(a, b)| a.object().identical(b.object()))
    );
}

#[test]
fn a_log_a_dump_a_peer_and_a_cluster_read_all_that_is_accepted() {
    let mut leaves: Vec<Value> = value(&format!("[{}]", files::VALUES)).items().cloned().collect();
    leaves.extend([
        f64::NAN.into(),
        (-0.0f64).into(),
        i64::MIN.into(),
        Sym::new("").into(),
        "".into(),
    ]);
    let (disk, mut random, peer) = (SimulatedDisk::default(), Rng::with_seed(1), Database::new());
    let (db, nested) =
        (open(&disk), |depth| (0..depth).fold(Value::VOID, |inner, _| Value::tuple([inner])));
    let send = |to: &Database| {
        let (from, to) = (db.replica().unwrap(), to.replica().unwrap());
        let ((mut feed, _), (_, mut inbox)) = (from.link(to.seen()), to.link(from.seen()));
        let chunks = std::iter::from_fn(|| feed.next(Waker::noop())).flat_map(replicas::bytes);
        chunks.for_each(|(chunk, last)| inbox.receive(&chunk, last).unwrap());
    };
    send(&peer);
    let values =
        (0..1500).map(|_| generate(&leaves, &mut random, 3)).chain([999, 1000, 1001].map(nested));
    let accepted = (0i64..)
        .zip(values)
        .filter(|(n, it)| db.add([(*n).into(), 0.into(), it.clone()]).is_ok())
        .count();
    assert!((1000..1500).contains(&accepted), "{accepted}");

    assert_same(&open(&disk.copy()), &db);
    db.compact().unwrap();
    assert_same(&open(&disk.copy()), &db);
    send(&peer);
    assert_same(&peer, &db);
    let (member, restored, request) =
        (Machine::detached(), Machine::detached(), seed_request(&db.snapshot()).unwrap());
    let commit = &request[..member.read_request(&request).unwrap().commit_bytes];
    assert!(member.apply(&[&member.round().head(), commit].concat()).unwrap());
    let mut checkpoint = Vec::new();
    member
        .checkpoint()
        .encode(&mut checkpoint)
        .and_then(|()| restored.restore(&checkpoint))
        .unwrap();
    assert_same(&Database::from(&restored), &db);
}

#[test]
fn a_struct_is_the_same_in_any_order_of_its_keys() {
    let db = open(&SimulatedDisk::default());
    db.add(t(":u, :is, [%Account{name: 1, age: 3}]")).unwrap();
    db.add(t(":u, :is, [%Account{age: 3, name: 1}]")).unwrap();
    db.add(t(":u, :is, [%Account{age: 1, name: 3}]")).unwrap();
    assert_eq!(db.len(), 2);
    db.remove(t(":u, :is, [%Account{age: 3, name: 1}]")).unwrap();
    assert_eq!(db.first(ALL).unwrap().object(), &value("[%Account{name: 3, age: 1}]"));
    let [a, b] = ["%Account{name: 3, age: 1}", "%Account{age: 1, name: 3}"].map(value);
    assert!(a.hash64() == b.hash64() && !a.identical(&b));
}

#[test]
fn facts_that_are_stored_are_copied_however_deep_they_are() {
    let (from, to) = (Database::new(), open(&SimulatedDisk::default()));
    let deep = (0..1500).fold(Value::VOID, |inner, _| Value::tuple([inner]));
    from.add([0.into(), 0.into(), deep]).unwrap();
    to.transaction(|tx| tx.add_all(&from.snapshot())).unwrap();
    assert_eq!(to.len(), 1);
}

/// Release 43f28d9 wrote the sample. For `:moved` and `:user` it added a value that is equal now to
/// the one that was there, and then removed that one. `:both` has two such, and `:map` two such keys.
#[test]
fn a_removal_by_the_first_release_takes_nothing_along_that_it_told_apart() {
    let (sample, disk) = (include_bytes!("../samples/spellings.facts"), SimulatedDisk::default());
    disk.put(path(), sample);
    let subjects = |db: &Database| {
        Vec::from_iter(db.matches(ALL).map(|it| it.subject().to_string())).join(" ")
    };
    let read = kc3_facts::file::read(path(), &on(&disk, Sync::Commit)).unwrap();
    assert_eq!(subjects(&read.database), ":both :map :moved :user");
    assert!(read.notice.unwrap().contains("2 left out"));

    let db = Database::new();
    let notices = db.open(path(), &on(&disk, Sync::Commit)).unwrap();
    assert!(notices.len() == 1 && notices[0].contains("test.facts.orig"), "{notices:?}");
    assert_eq!(disk.contents(Path::new("test.facts.orig")).unwrap(), sample);
    assert_eq!(all(&db), all(&read.database));
    db.remove(t(r#":user, :is, %User{name: "a", age: 3}"#)).unwrap();
    assert_eq!(subjects(&open(&disk.copy())), ":both :map :moved");
}

#[test]
fn a_removal_in_another_spelling_holds_in_a_log_and_after_a_dump() {
    for compacts in [false, true] {
        let disk = SimulatedDisk::default();
        let db = open(&disk);
        db.add(t(":u, :is, %Member{name: 1, age: 3}")).unwrap();
        compacts.then(|| db.compact().unwrap());
        db.remove(t(":u, :is, %Member{age: 3, name: 1}")).unwrap();
        assert!(open(&disk.copy()).is_empty());
    }
}
