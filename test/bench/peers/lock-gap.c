/*
 * Asks about every 0.15 ms whether another program could lock byte 0 of a file. It takes no lock.
 *
 * Usage: lock-gap FILE. One line of input starts it, and prints 0. The next stops it, and prints
 * for how many milliseconds the byte was free.
 */
#include "common.h"
#include <poll.h>

int main(int count, char **words) {
  if (count != 2) return 64;
  int fd = MUST(open(words[1], O_RDWR));
  struct pollfd input = {.fd = 0, .events = POLLIN};
  struct timespec pause = {.tv_nsec = 100000};
  setbuf(stdout, NULL);
  while (getchar() == '\n') {
    double free_ms = 0;
    puts("0");
    for (int is_over = 0; !is_over;) {
      double asked = now_ms();
      int is_free = lock_byte(fd, F_OFD_GETLK, F_WRLCK, 0) == F_UNLCK;
      is_over = MUST(ppoll(&input, 1, &pause, NULL));
      if (is_free) free_ms += now_ms() - asked;
    }
    getchar();
    printf("%f\n", free_ms);
  }
}
