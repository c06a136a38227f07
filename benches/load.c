// Repeats the request on stdin to a loopback port, from when stdin ends:
//   load PORT CONNECTIONS SECONDS open|new
// Prints the answers of 200, the failures, and the seconds taken.
//
// wrk reconnects only after `Connection: close`, and the daemon knows Node by another value there.
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

enum { MOST = 64, SIZE = 16384, PATIENCE_MS = 10000 };

static struct sockaddr_in server = {.sin_family = AF_INET};
static struct pollfd sockets[MOST];
static char request[SIZE], answers[MOST][SIZE];
static ssize_t request_size, sizes[MOST];
static long served, failed;

static double now(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec + time.tv_nsec / 1e9;
}

static void hang_up(int i) {
  close(sockets[i].fd);
  sockets[i].fd = -1;
}

static int dial(int i) {
  // Closes with a reset, so that no round leaves sockets in TIME_WAIT to the next.
  struct linger reset = {1, 0};
  struct timeval patience = {PATIENCE_MS / 1000, 0};
  int fd = sockets[i].fd = socket(AF_INET, SOCK_STREAM, 0);
  setsockopt(fd, SOL_SOCKET, SO_LINGER, &reset, sizeof reset);
  setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof patience);
  return connect(fd, (struct sockaddr *)&server, sizeof server) == 0;
}

// Whether an answer is now due.
static int ask(int i) {
  sizes[i] = 0;
  if ((sockets[i].fd >= 0 || dial(i)) &&
      send(sockets[i].fd, request, request_size, MSG_NOSIGNAL) == request_size)
    return 1;
  failed++;
  hang_up(i);
  return 0;
}

// The status; 0 while more is to come; or -1 if the connection broke.
static int receive(int i) {
  char *text = answers[i];
  ssize_t got = read(sockets[i].fd, text + sizes[i], SIZE - 1 - sizes[i]);
  if (got <= 0) return -1;
  text[sizes[i] += got] = 0;
  char *end = strstr(text, "\r\n\r\n"), *length = strcasestr(text, "\ncontent-length:");
  if (!end || !length || text + sizes[i] < end + 4 + atoi(strchr(length, ':') + 1)) return 0;
  return atoi(text + strlen("HTTP/1.1 "));
}

int main(int count, char **arguments) {
  if (count != 5 || atoi(arguments[2]) > MOST) return 2;
  server.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
  server.sin_port = htons(atoi(arguments[1]));
  int connections = atoi(arguments[2]), reconnects = !strcmp(arguments[4], "new"), due = 0;
  request_size = fread(request, 1, SIZE, stdin);
  if (!request_size) return 2;

  double began = now(), until = began + atof(arguments[3]);
  for (int i = 0; i < connections; i++) {
    sockets[i] = (struct pollfd){.fd = -1, .events = POLLIN};
    due += ask(i);
  }
  while (due && poll(sockets, connections, PATIENCE_MS) > 0) {
    for (int i = 0; i < connections; i++) {
      int status = sockets[i].revents ? receive(i) : 0;
      if (!status) continue;
      due--;
      served += status == 200;
      failed += status != 200;
      int goes_on = now() < until;
      if (reconnects || status != 200 || !goes_on) hang_up(i);
      if (goes_on) due += ask(i);
    }
  }
  printf("%ld %ld %f\n", served, failed + due, now() - began);
}
