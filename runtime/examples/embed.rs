//! Shares a database between Rust and KC3: `cargo run --example embed`.

use kc3::{Database, Error, Runtime, Value};

fn main() -> Result<(), Error> {
    let database = Database::new();
    database.transaction(|transaction| {
        transaction.add(["Ada".into(), Value::symbol("knows"), "Charles".into()])
    })?;

    let runtime = Runtime::new();
    runtime.define("db", database.clone());
    runtime.register("Host.shout", |arguments| {
        let text = arguments.first().and_then(Value::as_str).ok_or("expected a string")?;
        Ok(text.to_uppercase().into())
    });
    runtime.eval("Facts.with_tags(db, who = ?, :knows, ?, fn (_) { Facts.add_tags(db, who, :is_called, Host.shout(who)) })")?;

    for [subject, predicate, object] in
        database.transaction(|transaction| transaction.matches([None; 3]))?
    {
        println!("{subject} {predicate} {object}");
    }
    Ok(())
}
