#define _GNU_SOURCE
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

static inline double now_ms(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return now.tv_sec * 1e3 + now.tv_nsec / 1e6;
}

static inline long checked(long result, const char *call) {
  if (result >= 0) return result;
  perror(call);
  exit(1);
}
#define MUST(call) checked(call, #call)

/* Gives the type of the lock that is in the way, if `command` asks for that. */
static inline int lock_byte(int fd, int command, int type, int byte) {
  struct flock lock = {.l_type = type, .l_start = byte, .l_len = 1};
  MUST(fcntl(fd, command, &lock));
  return lock.l_type;
}
