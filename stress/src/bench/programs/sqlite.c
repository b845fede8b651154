// The twins for SQLite, in memory and with prepared statements: sqlite NAME SIZE.
// With the name `queries` it answers lines of `REPEATS SQL` with the rows and the microseconds.

#include <sqlite3.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

static sqlite3 *db;

static void check(int is_good) {
  if (!is_good) {
    fprintf(stderr, "%s\n", sqlite3_errmsg(db));
    exit(1);
  }
}

static void execute(const char *sql) { check(sqlite3_exec(db, sql, NULL, NULL, NULL) == SQLITE_OK); }

static sqlite3_stmt *prepare(const char *sql) {
  sqlite3_stmt *statement;
  check(sqlite3_prepare_v2(db, sql, -1, &statement, NULL) == SQLITE_OK);
  return statement;
}

static void bind_name(sqlite3_stmt *statement, int at, char letter, long number) {
  char name[24];
  sqlite3_bind_text(statement, at, name, sprintf(name, "%c%ld", letter, number), SQLITE_TRANSIENT);
}

static long rows(sqlite3_stmt *statement) {
  long count = 0;
  for (; sqlite3_step(statement) == SQLITE_ROW; count++) sqlite3_column_value(statement, 0);
  check(sqlite3_reset(statement) == SQLITE_OK);
  return count;
}

static long microseconds(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return now.tv_sec * 1000000 + now.tv_nsec / 1000;
}

// Without a letter, the object is a number. The subject is bound already.
static void add(sqlite3_stmt *insert, const char *predicate, char letter, long object) {
  sqlite3_bind_text(insert, 2, predicate, -1, SQLITE_STATIC);
  if (letter) bind_name(insert, 3, letter, object);
  else sqlite3_bind_int64(insert, 3, object);
  rows(insert);
}

static long load(long size) {
  sqlite3_stmt *insert = prepare("INSERT OR IGNORE INTO facts VALUES (?, ?, ?)");
  long papers = size / 4, steps[] = {3, 11, 17};
  execute("BEGIN");
  for (long n = papers; n > 0; n--) {
    bind_name(insert, 1, 'a', n % papers);
    add(insert, "topic", 't', n % 100);
    for (int at = 0; at < 3; at++) add(insert, "cites", 'a', (n + 1) * steps[at] % papers);
  }
  execute("COMMIT");
  return rows(prepare("SELECT s FROM facts WHERE p = 'topic' AND o = 't3'"));
}

static long lookup(long size) {
  sqlite3_stmt *cited = prepare("SELECT o FROM facts WHERE s = ? AND p = 'cites'");
  long papers = size / 4, found = 0;
  for (long n = papers; n > 0; n--) {
    bind_name(cited, 1, 'a', n * 104729 % papers);
    found += rows(cited);
  }
  return found;
}

static long join(void) {
  sqlite3_stmt *chain = prepare(
      "SELECT c.o FROM facts a CROSS JOIN facts b CROSS JOIN facts c WHERE a.p = 'topic' AND a.o = ? "
      "AND b.s = a.s AND b.p = 'cites' AND c.s = b.o AND c.p = 'cites'");
  long found = 0;
  for (long topic = 1; topic <= 20; topic++) {
    bind_name(chain, 1, 't', topic);
    found += rows(chain);
  }
  return found;
}

static long holdings(sqlite3_stmt *read, long account) {
  sqlite3_bind_int64(read, 1, account);
  check(sqlite3_step(read) == SQLITE_ROW);
  long amount = sqlite3_column_int64(read, 0);
  sqlite3_reset(read);
  return amount;
}

static long transfer(long size) {
  sqlite3_stmt *read = prepare("SELECT o FROM facts WHERE s = ? AND p = 'holds'");
  sqlite3_stmt *write = prepare("UPDATE facts SET o = ? WHERE s = ? AND p = 'holds'");
  sqlite3_stmt *begin = prepare("BEGIN"), *commit = prepare("COMMIT");
  long weight = 0;
  for (long clerk = 1; clerk <= 8; clerk++) {
    for (long n = size / 8; n > 0; n--) {
      long accounts[] = {(clerk * 97 + n * 5) % 1024, (clerk + n * n) % 1024};
      rows(begin);
      for (int side = 0; side < 2; side++) {
        sqlite3_bind_int64(write, 1, holdings(read, accounts[side]) + 2 * side - 1);
        sqlite3_bind_int64(write, 2, accounts[side]);
        rows(write);
      }
      rows(commit);
    }
  }
  for (long account = 0; account < 1024; account++) weight += account * holdings(read, account);
  return weight;
}

static void answer_queries(long size) {
  sqlite3_stmt *insert = prepare("INSERT OR IGNORE INTO facts VALUES (?, ?, ?)");
  long people = size / 5;
  execute("BEGIN");
  for (long n = 0; n < people; n++) {
    bind_name(insert, 1, 'p', n);
    add(insert, "city", 'c', n % 100);
    add(insert, "score", 0, n * 7919 % 1000003);
    add(insert, "knows", 'p', (n + 1) % people);
    add(insert, "knows", 'p', (n * 7 + 2) % people);
    add(insert, "knows", 'p', (n * 7 + 3) % people);
  }
  execute("COMMIT; ANALYZE");
  for (char line[4096], *sql; fgets(line, sizeof line, stdin);) {
    long repeats = strtol(line, &sql, 10), started = microseconds(), found = 0;
    sqlite3_stmt *statement = prepare(sql);
    while (repeats--) found = rows(statement);
    sqlite3_finalize(statement);
    printf("%ld %ld\n", found, microseconds() - started);
    fflush(stdout);
  }
}

int main(int count, char **arguments) {
  if (count != 3) return 2;
  const char *name = arguments[1];
  long size = atol(arguments[2]);
  check(sqlite3_open_v2(":memory:", &db, SQLITE_OPEN_READWRITE | SQLITE_OPEN_NOMUTEX, NULL) == SQLITE_OK);
  execute("PRAGMA temp_store = MEMORY; CREATE TABLE facts (s, p, o, PRIMARY KEY (s, p, o)) WITHOUT ROWID;"
          "CREATE INDEX by_predicate ON facts (p, o, s); CREATE INDEX by_object ON facts (o, s, p)");
  if (!strcmp(name, "queries")) {
    answer_queries(size);
    return 0;
  } else if (!strcmp(name, "transfer")) {
    execute("WITH RECURSIVE n (i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n WHERE i < 1023) "
            "INSERT INTO facts SELECT i, 'holds', 500 FROM n");
  } else if (strcmp(name, "load")) {
    load(size);
  }
  long started = microseconds();
  long result = !strcmp(name, "load") ? load(size) : !strcmp(name, "lookup") ? lookup(size)
              : !strcmp(name, "join") ? join() : transfer(size);
  printf("%ld %ld\n", result, microseconds() - started);
  return 0;
}
