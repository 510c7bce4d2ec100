/*
 * Writes as a database's log does: 4 KiB, then fdatasync.
 *
 * Usage: application FILE. Each line of input makes 50 writes, and prints the milliseconds of each.
 */
#include "common.h"

int main(int count, char **words) {
  static char page[4096];
  if (count != 2) return 64;
  int fd = MUST(open(words[1], O_WRONLY | O_CREAT, 0600));
  while (getchar() == '\n') {
    for (int index = 0; index < 50; index++) {
      double started = now_ms();
      MUST(pwrite(fd, page, sizeof page, index * sizeof page));
      MUST(fdatasync(fd));
      printf(index ? " %f" : "%f", now_ms() - started);
    }
    puts("");
    fflush(stdout);
  }
}
