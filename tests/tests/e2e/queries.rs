use kc3_tests::eval;

#[test]
fn numbers_have_one_order_in_every_index() {
    let script = r##"
        db = Facts.database()
        numbers = [2 ** 53 + 1, 1, 1.0, (F64) (2 ** 53 + 1), 1/1, 3/2]
        List.each(numbers, fn (n) { Facts.add_tags(db, :s, :p, n) })
        show = fn (s, p) { puts(List.join(Facts.collect_with_tags(db, s, p, ?, fn (fact) { fact.object }), " ")) }
        show(:s, :p)
        show(?, :p)
        show(?, ?)
        puts(List.map(numbers, fn (n) { Facts.count(db, ?, ?, n) }))
        Facts.add_tags(db, :other, :p, 1.0)
        puts(Facts.collect_with_tags(db, ?, ?, 1/1, fn (fact) { fact.object }))"##;
    let order = "1 3/2 9007199254740992.0 9007199254740993\n";
    assert_eq!(eval(script), format!("{}[1, 1, 1, 1, 1, 1]\n[(F64) 1.0, 1]\n", order.repeat(3)));
}

#[test]
fn what_a_query_binds_is_its_own() {
    let script = "
        db = Facts.database()
        List.each(List.count(50), fn (n) { Facts.add_tags(db, n, :twice, 2 * n) })
        shared = ?
        sums = List.parallel_map(List.count(20), fn (_) {
          List.sum(Facts.collect_with_tags(db, shared, :twice, ?, fn (_) { Actor.sleep(0); shared }))
        })
        puts({List.unique(sums), shared})
        try(Facts.with_tags(db, shared, :twice, ?, fn (_) { raise(:out) }))
        puts(shared)
        later = Facts.first_with_tags(db, shared, :twice, 6, fn (_) { fn () { shared } })
        puts(later())";
    assert_eq!(eval(script), "{[1275], ?}\n?\n3\n");
}

#[test]
fn the_macro_forms_run_in_the_callers_scope() {
    let script = "
        db = Facts.database()
        List.each(List.count(5), fn (n) { Facts.add_tags(db, n, :next, n + 1) })
        def walk = fn (db) {
          sum = 0
          Facts.with_macro(db, [[a = ?, :next, b = ?], [b, :next, c = ?]], do
            if a == 2 do continue end
            if a == 4 do break end
            sum = sum + c
          end)
          Facts.with_tags_macro(db, s = ?, :next, 4, return {sum, s, a})
        }
        puts(walk(db))
        puts(Facts.collect_with_tags_macro(db, s = ?, :next, ?, s * s))
        puts(Facts.first_with_macro(db, [[s = ?, :next, s]], :loop))";
    assert_eq!(eval(script), "{8, 3, ?}\n[1, 4, 9, 16, 25]\nvoid\n");
}

#[test]
fn definitions_and_operators_live_in_the_environment_database() {
    let script = "
        env = Facts.env_db()
        def answer = 1
        name = Ident.init(KC3, :answer)
        read = fn () { answer }
        puts(Facts.first_with_tags(env, name, :symbol_value, ?, fn (fact) { fact.object }))
        Facts.replace_tags(env, name, :symbol_value, 2)
        puts(read())
        try(Facts.with_transaction(env, do def answer = 3; puts(read()); raise(:no) end))
        puts(read())
        Facts.remove_tags(env, name, :symbol_value, 2)
        puts(try(read())[2])
        Facts.replace_tags(env, :op_14, :op_precedence, 14)
        puts(2 * 3 + 4)";
    assert_eq!(eval(script), "1\n2\n3\n2\n:unbound\n14\n");
}

#[test]
fn the_first_match_goes_to_any_kind_of_function() {
    let script = "
        db = Facts.database()
        Facts.add_tags(db, :s, :p, 1)
        first = fn (f) { Facts.first_with_tags(db, :s, :p, ?, f) }
        offset = 5
        puts(first(inspect))
        puts(first(fn (fact) { fact.object + offset }))
        puts(first(fn (_) { return 7; 0 }) + 1)
        puts(try(first(fn (a, _) { a }))[2])
        puts(try(first(List.map))[2])";
    assert_eq!(eval(script), "{:s, :p, 1}\n6\n8\n:no_clause\n:no_clause\n");
}
