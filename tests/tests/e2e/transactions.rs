use kc3_tests::eval;

const PRELUDE: &str = "
    def db = Facts.database()
    def all = fn () { Facts.collect_with_tags(db, ?, ?, ?, fn (fact) { fact }) }
    def get = fn (s) { Facts.first_with_tags(db, s, :n, ?, fn (fact) { fact.object }) }
";

fn run(script: &str) -> String {
    eval(&format!("{PRELUDE}{script}"))
}

#[test]
fn an_error_undoes_both_writes_and_tells_no_subscriber() {
    let script = "
        Facts.subscribe(db, ?, ?, ?)
        try(Facts.with_transaction(db, do Facts.add_tags(db, :a, :n, 1); Facts.add_tags(db, :b, :n, 2); raise(:no) end))
        Facts.add_tags(db, :c, :n, 3)
        puts(all())
        receive do message -> puts(message) end";
    assert_eq!(run(script), "[{:c, :n, 3}]\n{:facts, [{:c, :n, 3}], []}\n");
}

#[test]
fn a_callback_may_write_query_and_wait() {
    let script = "
        List.each([1, 2], fn (n) { Facts.add_tags(db, n, :n, n) })
        Facts.with_tags(db, s = ?, :n, ?, fn (_) { Actor.sleep(0); Facts.add_tags(db, s + 10, :n, Facts.count(db)) })
        puts(all())";
    assert_eq!(run(script), "[{1, :n, 1}, {2, :n, 2}, {11, :n, 2}, {12, :n, 3}]\n");
}

#[test]
fn an_inner_abort_leaves_the_outer_writes() {
    let script = "
        Facts.with_transaction(db, do
          Facts.add_tags(db, :kept, :n, 1)
          Facts.add_tags(db, :again, :n, 1)
          try(Facts.with_transaction(db, do
            Facts.remove_tags(db, :kept, :n, 1)
            Facts.add_tags(db, :again, :n, 1)
            Facts.replace_tags(db, :again, :n, 2)
            raise(:no)
          end))
        end)
        puts(all())";
    assert_eq!(run(script), "[{:again, :n, 1}, {:kept, :n, 1}]\n");
}

#[test]
fn return_break_and_return_from_commit() {
    let script = "
        def early = fn () { Facts.with_transaction(db, do Facts.add_tags(db, :a, :n, 1); return :left; raise(:no) end) }
        puts(early())
        while true do Facts.with_transaction(db, do Facts.add_tags(db, :b, :n, 2); break end) end
        block :out do
          Facts.with_transaction(db, List.each([3], fn (n) { Facts.add_tags(db, :c, :n, n); return_from :out n }))
        end
        puts(all())";
    assert_eq!(run(script), ":left\n[{:a, :n, 1}, {:b, :n, 2}, {:c, :n, 3}]\n");
}

#[test]
fn a_rerun_is_unseen_by_try_and_clean_ups_and_puts_variables_back() {
    let script = "
        Facts.add_tags(db, :x, :n, 0)
        stop = cow false
        meddler = Task.async(fn () { while ! stop do Facts.with_transaction(db, Facts.replace_tags(db, :x, :n, get(:x) + 1)) end })
        attempt = fn () {
          {passes, caught, cleaned} = {0, 0, 0}
          Facts.with_transaction(db, do
            passes = passes + 1
            unwind_protect(do
              first = get(:x)
              List.each(List.count(10000), fn (n) { n })
              if try(get(:x)) != {:ok, first} do caught = caught + 1 end
              Facts.replace_tags(db, :y, :n, first)
            end, cleaned = cleaned + 1)
          end)
          {passes, caught, cleaned}
        }
        seen = []
        while Facts.conflicts() < 3 do seen = List.unique([attempt() | seen]) end
        stop <- true
        Task.await(meddler)
        puts(seen)";
    assert_eq!(run(script), "[{1, 0, 1}]\n");
}

#[test]
fn effects_happen_once() {
    let script = "
        Facts.add_tags(db, :x, :n, 0)
        me = Actor.self()
        List.parallel_map(List.count(200), fn (n) {
          Facts.with_transaction(db, do
            count = get(:x) + 1
            List.each(List.count(300), fn (n) { n })
            Actor.send(me, count)
            Facts.replace_tags(db, :x, :n, count)
          end)
        })
        puts(List.sort(List.map(List.count(200), fn (_) { receive do n -> n end })) == List.count(200))
        puts(receive do _ -> :more after 0 -> :none end)";
    assert_eq!(run(script), "true\n:none\n");
}

#[test]
fn a_killed_holder_or_waiter_frees_the_database() {
    let script = "
        me = Actor.self()
        hold = fn (name) {
          Actor.spawn(fn () {
            Actor.send(me, {:started, name})
            Facts.with_transaction(db, do
              Facts.add_tags(db, name, :n, Facts.count(db))
              Actor.send(me, {:holds, name})
              receive do :never -> void end
            end)
          })
        }
        holder = hold(:holder)
        receive do {:holds, :holder} -> void end
        waiter = hold(:waiter)
        receive do {:started, :waiter} -> void end
        List.each([waiter, holder], fn (actor) { Actor.monitor(actor); Actor.kill(actor); receive do {:down, ^ actor, _} -> void end })
        Facts.with_transaction(db, do puts(all()); Facts.add_tags(db, :after, :n, 1) end)
        puts(all())";
    assert_eq!(run(script), "[]\n[{:after, :n, 1}]\n");
}

#[test]
fn of_those_who_find_a_fact_absent_exactly_one_adds_it() {
    let script = "
        claim = fn (seat, guest) {
          Facts.with_transaction(db, if ! Facts.has?(db, ?, :sits_in, seat) do
            List.each(List.count(2000), fn (n) { n })
            Facts.add_tags(db, {seat, guest}, :sits_in, seat)
          end)
        }
        tasks = List.flat_map(List.count(20), fn (seat) { List.map(List.count(8), fn (guest) { Task.async(fn () { claim(seat, guest) }) }) })
        puts({List.length(List.filter(tasks, fn (task) { Task.await(task) })), Facts.count(db)})";
    assert_eq!(run(script), "{20, 20}\n");
}

#[test]
fn children_are_serializable_and_share_the_fate_of_their_parent() {
    let script = "
        bump = fn (_) { Facts.replace_tags(db, :x, :n, get(:x) + 1) }
        work = fn () { Facts.add_tags(db, :x, :n, 0); List.each(List.map(List.count(50), fn (n) { Task.async(fn () { bump(n) }) }), Task.await) }
        puts(try(Facts.with_transaction(db, do work(); raise(get(:x)) end))[2])
        puts(all())
        Facts.with_transaction(db, do work(); Task.async(fn () { Actor.sleep(1); bump(0) }) end)
        puts(all())";
    assert_eq!(run(script), "50\n[]\n[{:x, :n, 51}]\n");
}

#[test]
fn a_large_transaction_reads_its_own_writes() {
    let script = "
        Facts.with_transaction(db, do
          List.each(List.count(30000), fn (n) { Facts.add_tags(db, n, :n, n mod 3) })
          puts({Facts.count(db, ?, :n, 0), get(29999)})
        end)
        puts(Facts.count(db))";
    assert_eq!(run(script), "{10000, 2}\n30000\n");
}
