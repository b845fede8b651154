use kc3::{Database, Error, Runtime, Value};

#[test]
fn variables_last_and_runtimes_are_apart() {
    let (first, second) = (Runtime::with_threads(1), Runtime::with_threads(1));
    first.eval("x = 20\ndef y = 22").unwrap();
    assert_eq!(first.eval("x + y").unwrap(), 42.into());
    assert_eq!(second.eval("y").unwrap_err().data(), Value::symbol("unbound"));
}

#[test]
fn errors_and_panics_of_a_registered_function_are_kc3_errors() {
    let runtime = Runtime::with_threads(1);
    runtime.register("refuse", |_| Err("no".into()));
    runtime.register("explode", |_| panic!("boom"));
    assert_eq!(
        runtime.eval("{try(refuse())[1], try(explode())[2]}").unwrap().to_string(),
        r#"{"no", :panic}"#
    );
    assert!(format!("{:#}", runtime.eval("\n  refuse()").unwrap_err()).contains("eval:2:3"));
}

#[test]
fn threads_and_actors_share_a_database() {
    let (runtime, database) = (Runtime::with_threads(2), Database::new());
    let fact = |count: i64| [Value::symbol("clicks"), Value::symbol("count"), count.into()];
    database.transaction(|transaction| transaction.add(fact(0))).unwrap();
    let source = "fn (db) { Facts.with_transaction(db, Facts.with_tags(db, :clicks, :count, n = ?, fn (_) { Facts.replace_tags(db, :clicks, :count, n + 1) })) }";
    let click = runtime.eval(source).unwrap();
    let count = |transaction: &mut kc3::Transaction<'_>| {
        Ok::<i64, Error>(transaction.matches([None; 3])?[0][2].as_int().unwrap())
    };
    std::thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| {
                (0..200)
                    .for_each(|_| drop(runtime.call(&click, &[database.clone().into()]).unwrap()))
            });
            scope.spawn(|| {
                (0..200).for_each(|_| {
                    database
                        .transaction(|it| count(it).and_then(|count| it.replace(fact(count + 1))))
                        .unwrap()
                })
            });
        }
    });
    let undone = database.transaction(|transaction| {
        transaction.replace(fact(0)).and(Err::<(), Error>("stop".into()))
    });
    assert_eq!(
        (undone.unwrap_err().message(), database.transaction(count).unwrap()),
        ("stop", 800)
    );
}

#[test]
fn a_dropped_runtime_lets_go_of_its_files() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("a.facts");
    let open = format!(
        "def db = Facts.open({})\nFacts.add_tags(db, 1, 2, 3)",
        Value::from(path.to_str().unwrap())
    );
    Runtime::with_threads(1).eval(&open).unwrap();
    assert_eq!(
        Database::open(&path).unwrap().transaction(|it| it.matches([None; 3])).unwrap().len(),
        1
    );
}

#[test]
fn the_library_reference_is_current() {
    let (path, reference) =
        (concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/library.md"), kc3::library_reference());
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(path, &reference).unwrap();
    }
    assert!(
        std::fs::read_to_string(path).unwrap() == reference,
        "run the tests once with UPDATE_DOCS=1"
    );
}

#[test]
fn a_panic_in_a_built_in_reaches_links_and_monitors() {
    let runtime = kc3::Runtime::new();
    runtime.register("Host.broken", |_| panic!("out of order"));
    let heard = runtime.eval(
        "Actor.trap_exits(true)
         Actor.spawn(fn () { Host.broken() }, %{link: true, monitor: true})
         List.map([:exit, :down], fn (tag) {
           receive do {^ tag, _, {:error, text, :panic, _}} -> Str.has_str?(text, \"out of order\") end
         })",
    );
    assert_eq!(heard.unwrap().to_string(), "[true, true]");
}
