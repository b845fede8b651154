#!/usr/bin/env escript
%% The twins for Erlang and Mnesia: escript twins.erl NAME SIZE.
%%! +P 4000000
-mode(compile).

main(["has_mnesia"]) ->
    {module, mnesia} = code:ensure_loaded(mnesia);
main([Name, Size]) ->
    {Microseconds, Result} = timer:tc(prepare(list_to_atom(Name), list_to_integer(Size))),
    io:format("~b ~b~n", [Result, Microseconds]).

-spec prepare(atom(), pos_integer()) -> fun(() -> integer()).
prepare(calls, Size) -> fun() -> repeat(Size, fun(_) -> fibonacci(22) end) end;
prepare(loop, Size) -> fun() -> checksum(1, Size, 0) end;
prepare(trees, Size) -> fun() -> repeat(Size, fun(_) -> tips(grow(14)) end) end;
prepare(lists, Size) ->
    fun() ->
        Scattered = lists:map(fun(N) -> N * 104729 rem 999983 end, lists:seq(1, Size)),
        Sorted = lists:sort(lists:filter(fun(N) -> N rem 4 =/= 1 end, Scattered)),
        length(Sorted) + lists:last(Sorted)
    end;
prepare(maps, Size) ->
    fun() ->
        Tally = tally(0, Size, #{}),
        map_size(Tally) + map_get(<<"k0">>, Tally)
    end;
prepare(bigint, Size) ->
    fun() -> lists:foldl(fun(N, Product) -> Product * (2 * N + 1) end, 1, lists:seq(1, Size)) rem 998244353 end;
prepare(points, Size) ->
    Table = ets:new(points, [ordered_set, public]),
    ets:insert(Table, [{{Key, holds}, 1} || Key <- lists:seq(0, 99999)]),
    fun() ->
        repeat(Size, fun
            (N) when N rem 10 =/= 0 -> ets:lookup_element(Table, {N * 104729 rem 100000, holds}, 2);
            (N) -> ets:insert(Table, {{N * 37 rem 99989, holds}, N rem 17}), 0
        end)
    end;
prepare(ping, Size) ->
    fun() ->
        {Server, Me} = {spawn(fun double_for_ever/0), self()},
        repeat(Size, fun(N) -> Server ! {Me, N}, receive Answer -> Answer end end)
    end;
prepare(spawn, Size) -> fun() -> count_leaves(self(), Size), add_messages(1) end;
prepare(fan_in, Size) ->
    fun() ->
        {Me, Each} = {self(), Size div 64},
        [spawn(fun() -> repeat(Each, fun(N) -> Me ! N, 0 end) end) || _ <- lists:seq(1, 64)],
        add_messages(64 * Each)
    end;
prepare(transfer, Size) ->
    ok = mnesia:start(),
    {atomic, ok} = mnesia:create_table(holds, []),
    [mnesia:dirty_write({holds, Account, 500}) || Account <- lists:seq(0, 1023)],
    Clerk = fun(Id) -> repeat(Size div 8, fun(N) -> move_one((Id * 97 + N * 5) rem 1024, (Id + N * N) rem 1024) end) end,
    fun() ->
        Me = self(),
        [spawn(fun() -> Me ! Clerk(Id) end) || Id <- lists:seq(1, 8)],
        add_messages(8) + repeat(1023, fun(Account) -> Account * element(3, hd(mnesia:dirty_read(holds, Account))) end)
    end.

repeat(Times, Work) -> repeat(Times, Work, 0).
repeat(0, _, Total) -> Total;
repeat(Times, Work, Total) -> repeat(Times - 1, Work, Total + Work(Times)).

fibonacci(N) when N < 2 -> N;
fibonacci(N) -> fibonacci(N - 1) + fibonacci(N - 2).

checksum(N, Last, Sum) when N > Last -> Sum;
checksum(N, Last, Sum) -> checksum(N + 1, Last, Sum + N * N rem 11).

grow(0) -> tip;
grow(Height) -> {grow(Height - 1), grow(Height - 1)}.

tips(tip) -> 1;
tips({Left, Right}) -> tips(Left) + tips(Right).

tally(Size, Size, Tally) -> Tally;
tally(N, Size, Tally) ->
    Key = <<"k", (integer_to_binary(N * 104729 rem 9973))/binary>>,
    tally(N + 1, Size, Tally#{Key => maps:get(Key, Tally, 0) + 1}).

double_for_ever() ->
    receive {Asker, N} -> Asker ! 2 * N end,
    double_for_ever().

add_messages(Count) -> repeat(Count, fun(_) -> receive N -> N end end).

count_leaves(Parent, 1) -> Parent ! 1;
count_leaves(Parent, Leaves) ->
    {Me, Ways} = {self(), min(Leaves, 8)},
    [spawn(fun() -> count_leaves(Me, (Leaves + Way - 1) div Ways) end) || Way <- lists:seq(1, Ways)],
    Parent ! add_messages(Ways).

move_one(From, To) ->
    Change = fun(Account, By) ->
        [{holds, _, Amount}] = mnesia:read(holds, Account, write),
        mnesia:write({holds, Account, Amount + By})
    end,
    {atomic, ok} = mnesia:transaction(fun() -> Change(From, -1), Change(To, 1) end),
    0.
