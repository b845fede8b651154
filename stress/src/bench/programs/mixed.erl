#!/usr/bin/env escript
%% The twins of mixed.kc3: escript mixed.erl NAME SIZE.
-mode(compile).

-record(account, {id = 0, balance = 0, history = []}).
-record(planet, {x = 0.0, y = 0.0, vx = 0.0, vy = 0.0, mass = 1.0}).

main([Name, Size]) ->
    {Microseconds, Result} = timer:tc(prepare(list_to_atom(Name), list_to_integer(Size))),
    io:format("~b ~b~n", [Result, Microseconds]).

-spec prepare(atom(), pos_integer()) -> fun(() -> integer()).
prepare(interpreter, Size) ->
    Recur = fun(Step) -> {apply, {variable, self}, {add, {variable, n}, {number, Step}}} end,
    Body = {'if', {less, {variable, n}, {number, 2}}, {variable, n}, {add, Recur(-1), Recur(-2)}},
    fun() -> repeat(Size, fun(_) -> interpret({apply, {lambda, n, Body}, {number, 18}}, []) end) end;
prepare(heap, Size) ->
    Insert = fun(N, Heap) -> meld({N, empty, empty}, Heap) end,
    fun() -> repeat(Size, fun(Seed) -> drain(lists:foldl(Insert, empty, scatter(2000, Seed)), 0) end) end;
prepare(sorting, Size) -> fun() -> repeat(Size, fun(Seed) -> checksum(merge_sort(scatter(2000, Seed))) end) end;
prepare(search, Size) ->
    Graph = maps:from_list([{N, [N * 7 rem 5000 + 1, N * N rem 5000 + 1, N rem 5000 + 1]} || N <- lists:seq(1, 5000)]),
    fun() -> repeat(Size, fun(Start) -> lists:sum(maps:values(spread([Start], [], Graph, #{}, 0))) end) end;
prepare(words, Size) ->
    Text = iolist_to_binary(lists:join(" ", [["word", integer_to_list(N rem 300)] || N <- scatter(2000, 1)])),
    fun() ->
        repeat(Size, fun(_) ->
            Counts = lists:foldl(fun touch/2, #{}, binary:split(Text, <<" ">>, [global])),
            lists:sum([byte_size(Word) * Times || {Word, Times} <- maps:to_list(Counts)])
        end)
    end;
prepare(distance, Size) ->
    Letters = fun(Seed) -> [N rem 4 || N <- scatter(200, Seed)] end,
    fun() ->
        repeat(Size, fun(Seed) ->
            Target = Letters(Seed + 1),
            Next = fun(Letter, Row) -> [hd(Row) + 1 | next_row(Letter, Target, Row, hd(Row) + 1)] end,
            lists:last(lists:foldl(Next, lists:seq(0, 200), Letters(Seed)))
        end)
    end;
prepare(life, Size) ->
    Seed = maps:from_keys([{1, 0}, {2, 0}, {0, 1}, {1, 1}, {1, 2}], true),
    fun() -> map_size(lists:foldl(fun generation/2, Seed, lists:seq(1, Size))) end;
prepare(planets, Size) ->
    Start = [#planet{x = N * 1.0, y = N * N rem 5 * 1.0, mass = N * 0.5} || N <- lists:seq(1, 8)],
    Tick = fun(_, All) -> [drift(lists:foldl(fun attract/2, Planet, All)) || Planet <- All] end,
    fun() -> length([P || P <- lists:foldl(Tick, Start, lists:seq(1, Size)), P#planet.x > 5.0]) end;
prepare(ledger, Size) -> fun() -> ledger(1, Size, maps:from_list([{Id, #account{id = Id}} || Id <- lists:seq(1, 100)]), 0) end;
prepare(render, Size) -> fun() -> repeat(Size, fun(N) -> byte_size(iolist_to_binary(markup(document(4, N)))) end) end.

repeat(Times, Work) -> repeat(Times, Work, 0).
repeat(0, _, Total) -> Total;
repeat(Times, Work, Total) -> repeat(Times - 1, Work, Total + Work(Times)).

scatter(Count, Seed) -> [(N * 7919 + Seed * 31) * N rem 10007 || N <- lists:seq(1, Count)].

look_up([{Name, Value} | _], Name) -> Value;
look_up([_ | Rest], Name) -> look_up(Rest, Name).

interpret({number, N}, _) -> N;
interpret({variable, Name}, Scope) -> look_up(Scope, Name);
interpret({add, A, B}, Scope) -> interpret(A, Scope) + interpret(B, Scope);
interpret({less, A, B}, Scope) -> interpret(A, Scope) < interpret(B, Scope);
interpret({'if', Test, Yes, No}, Scope) ->
    case interpret(Test, Scope) of true -> interpret(Yes, Scope); false -> interpret(No, Scope) end;
interpret({lambda, Name, Body}, Scope) -> {closure, Name, Body, Scope};
interpret({apply, Function, Argument}, Scope) ->
    {closure, Name, Body, Captured} = Closure = interpret(Function, Scope),
    interpret(Body, [{Name, interpret(Argument, Scope)}, {self, Closure} | Captured]).

meld(empty, Heap) -> Heap;
meld(Heap, empty) -> Heap;
meld({A, Left, Right}, {B, _, _} = Other) when A =< B -> {A, meld(Right, Other), Left};
meld(Other, {B, Left, Right}) -> {B, meld(Right, Other), Left}.

drain(empty, Sum) -> Sum;
drain({Least, Left, Right}, Sum) -> drain(meld(Left, Right), (Sum * 3 + Least) rem 1000003).

deal([A, B | Rest], Left, Right) -> deal(Rest, [A | Left], [B | Right]);
deal([A], Left, Right) -> {[A | Left], Right};
deal([], Left, Right) -> {Left, Right}.

merge([], Other) -> Other;
merge(Other, []) -> Other;
merge([A | More], [B | _] = Other) when A =< B -> [A | merge(More, Other)];
merge(Other, [B | More]) -> [B | merge(Other, More)].

merge_sort([]) -> [];
merge_sort([One]) -> [One];
merge_sort(List) ->
    {Left, Right} = deal(List, [], []),
    merge(merge_sort(Left), merge_sort(Right)).

checksum(List) -> lists:foldl(fun(N, Sum) -> (Sum * 3 + N) rem 1000003 end, 0, List).

spread([], [], _, Distances, _) -> Distances;
spread([], Next, Graph, Distances, Depth) -> spread(Next, [], Graph, Distances, Depth + 1);
spread([Node | Rest], Next, Graph, Distances, Depth) when is_map_key(Node, Distances) ->
    spread(Rest, Next, Graph, Distances, Depth);
spread([Node | Rest], Next, Graph, Distances, Depth) ->
    spread(Rest, map_get(Node, Graph) ++ Next, Graph, Distances#{Node => Depth}, Depth).

touch(Key, Counts) -> Counts#{Key => maps:get(Key, Counts, 0) + 1}.

next_row(_, [], _, _) -> [];
next_row(Letter, [Other | Others], [Diagonal | [Above | _] = Row], Left) ->
    Cell = min(min(Above, Left) + 1, if Letter =:= Other -> Diagonal; true -> Diagonal + 1 end),
    [Cell | next_row(Letter, Others, Row, Cell)].

around({X, Y}) ->
    [{X - 1, Y - 1}, {X, Y - 1}, {X + 1, Y - 1}, {X - 1, Y}, {X + 1, Y}, {X - 1, Y + 1}, {X, Y + 1}, {X + 1, Y + 1}].

generation(_, Alive) ->
    Counts = maps:fold(fun(Cell, _, Sum) -> lists:foldl(fun touch/2, Sum, around(Cell)) end, #{}, Alive),
    Lives = fun(Cell, Count) -> Count =:= 3 orelse (Count =:= 2 andalso is_map_key(Cell, Alive)) end,
    maps:filter(Lives, Counts).

attract(#planet{x = OtherX, y = OtherY, mass = Mass}, #planet{x = X, y = Y, vx = VX, vy = VY} = Planet)
        when is_float(OtherX), is_float(OtherY), is_float(X), is_float(Y) ->
    {DX, DY} = {OtherX - X, OtherY - Y},
    Square = DX * DX + DY * DY + 0.5,
    Pull = 0.01 * Mass / (Square * math:sqrt(Square)),
    Planet#planet{vx = VX + DX * Pull, vy = VY + DY * Pull}.

drift(#planet{x = X, y = Y, vx = VX, vy = VY} = Planet) -> Planet#planet{x = X + 0.01 * VX, y = Y + 0.01 * VY}.

book(#account{balance = Balance, history = History} = Account, {deposit, Amount}) ->
    {ok, Account#account{balance = Balance + Amount, history = [Amount | History]}};
book(#account{balance = Balance}, {withdraw, Amount}) when Amount > Balance -> {error, funds};
book(Account, {withdraw, Amount}) -> book(Account, {deposit, -Amount});
book(Account, audit) -> {ok, Account#account{history = [lists:sum(Account#account.history)]}}.

ledger(N, Size, Accounts, Refused) when N > Size ->
    Refused + lists:sum([Account#account.balance || Account <- maps:values(Accounts)]);
ledger(N, Size, Accounts, Refused) ->
    Id = N * 37 rem 100 + 1,
    Event = if N rem 23 =:= 0 -> audit; N rem 3 =:= 0 -> {deposit, N rem 91}; true -> {withdraw, N rem 91} end,
    case book(map_get(Id, Accounts), Event) of
        {ok, Account} -> ledger(N + 1, Size, Accounts#{Id := Account}, Refused);
        {error, _} -> ledger(N + 1, Size, Accounts, Refused + 1)
    end.

markup({text, N}) -> [<<"item ">>, integer_to_binary(N)];
markup({element, Tag, Children}) -> [$<, Tag, $>, [markup(Child) || Child <- Children], <<"</">>, Tag, $>].

document(0, N) -> {text, N};
document(Depth, N) -> {element, <<"section">>, [document(Depth - 1, N * 4 + Child) || Child <- [1, 2, 3, 4]]}.
