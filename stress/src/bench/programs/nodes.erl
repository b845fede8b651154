#!/usr/bin/env escript
%% The twin of nodes.kc3: escript nodes.erl serve, or escript nodes.erl NAME SIZE.
%% A call is gen_server:call, which like Actor.call has a time limit and fails if the callee ends.
%% The server is a plain loop, without the behaviour's overhead.
-mode(compile).

main(["serve"]) ->
    {ok, _} = net_kernel:start('server@127.0.0.1', #{name_domain => longnames}),
    register(server, spawn_opt(fun() -> serve(0) end, [{message_queue_data, off_heap}])),
    io:format("ready~n"),
    io:get_line("");
main([Name, Size]) ->
    Client = list_to_atom("client" ++ os:getpid() ++ "@127.0.0.1"),
    {ok, _} = net_kernel:start(Client, #{name_domain => longnames, dist_listen => false}),
    Server = gen_server:call({server, 'server@127.0.0.1'}, self),
    {Microseconds, Result} = timer:tc(fun() -> run(Name, Server, list_to_integer(Size)) end),
    io:format("~b ~b~n", [Result, Microseconds]).

-spec serve(integer()) -> no_return().
serve(Total) ->
    receive
        {add, N} -> serve(Total + N);
        {'$gen_call', From, total} -> gen_server:reply(From, Total), serve(0);
        {'$gen_call', From, self} -> gen_server:reply(From, self()), serve(Total);
        {'$gen_call', From, N} -> gen_server:reply(From, 2 * N), serve(Total)
    end.

-spec send_all(pid(), non_neg_integer()) -> ok.
send_all(_, 0) -> ok;
send_all(Server, Count) ->
    Server ! {add, Count},
    send_all(Server, Count - 1).

-spec call_all(pid(), non_neg_integer(), integer()) -> integer().
call_all(_, 0, Total) -> Total;
call_all(Server, Count, Total) -> call_all(Server, Count - 1, Total + gen_server:call(Server, Count)).

-spec run(string(), pid(), pos_integer()) -> integer().
run("one_way", Server, Size) ->
    send_all(Server, Size),
    gen_server:call(Server, total, infinity);
run("callers", Server, Size) ->
    Me = self(),
    Callers = [spawn_link(fun() -> Me ! {self(), call_all(Server, Size div 64, 0)} end) || _ <- lists:seq(1, 64)],
    lists:sum([receive {Caller, Total} -> Total end || Caller <- Callers]);
run("round_trip", Server, Size) ->
    call_all(Server, Size, 0).
