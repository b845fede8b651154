#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

typedef struct { float x, y; } Point;
typedef struct { uint8_t tag; double weight; Point corner; int16_t marks[3]; bool open; } Box;

size_t box_size(void) { return sizeof(Box); }
size_t box_offset(int field) {
  size_t offsets[] = {offsetof(Box, weight), offsetof(Box, corner), offsetof(Box, marks), offsetof(Box, open)};
  return offsets[field];
}
double box_total(const Box *box) { return box->tag + box->weight + box->corner.y + box->marks[2] + box->open; }
Box *box_make(uint8_t tag, Box *out) {
  *out = (Box){tag, 0.5, {1, 2}, {-1, -2, -3}, true};
  return tag ? out : NULL;
}
Point point_flip(const Point *point) { return (Point){point->y, point->x}; }
const Point *point_unit(void) { static const Point unit = {1, 1}; return &unit; }
int64_t sum(const int32_t *items, size_t count) { return count ? *items + sum(items + 1, count - 1) : 0; }
void twice(int32_t *items, size_t count) { while (count--) items[count] *= 2; }
int8_t negate(int8_t n) { return -n; }

/* The C library has one of this name too. */
int ffs(int bits) { return -bits; }
